"""Compare two versions in calls, error, verdict and CPU time: python validation/scoreboard.py

    --short             about five minutes on two cores; the default takes about an hour
    --base COMMIT       what to compare with (HEAD), or `none`
    --new COMMIT        what to judge (the files as they stand)
    --set GROUP.NAME=X  change a number of cobaya_dali/tuning.py in the new version
    --first N --seeds N the seeds. Work with those from 1000 up, and keep the lower ones for a record
    --only WORD ...     the studies or cases with these words in their names
    --cases             print a row for each case too

Both versions run side by side, on the same problems. Each run is kept in validation/cache, under
the digest of its code, and is not made again.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import hashlib
import io
import json
import shutil
import subprocess
import sys
import tarfile
from ast import literal_eval
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
HOME = ROOT / "validation" / "cache" / "scoreboard"
VERDICTS = ("reliable", "approximate", "unreliable", "unchecked")
# The limits of the verdicts, in σ; and the error past which no run may be `reliable`.
RELIABLE, APPROXIMATE, WRONG = 0.15, 0.4, 0.3
# The chain's and the reference's own noise. Below it, one error is as good as another.
NOISE_FLOOR = 0.03
# Their errors are in σ. Those of the other studies are shares of the mass, and χ².
IN_SIGMA = ("accuracy", "verdicts", "black boxes", "plain functions", "surveys")


@dataclass(frozen=True)
class Version:
    """A copy of the package in `folder`, with some tuned numbers changed by `settings`."""

    folder: Path
    settings: tuple[str, ...] = ()

    @classmethod
    def of(cls, commit, settings=()):
        """Without a `commit`, the files as they stand. They may then be edited during a study."""
        if commit:
            packed = subprocess.check_output(["git", "archive", commit, "cobaya_dali"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(packed)) as tar:
                files = {m.name: tar.extractfile(m).read() for m in tar if m.isfile()}
        else:
            found = (p for p in (ROOT / "cobaya_dali").rglob("*.*") if p.suffix != ".pyc")
            files = {p.relative_to(ROOT).as_posix(): p.read_bytes() for p in found}
        folder = HOME / hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()[:12]
        if not folder.exists():
            shutil.rmtree(scratch := folder.with_suffix(".new"), ignore_errors=True)
            for name, content in files.items():
                (scratch / name).parent.mkdir(parents=True, exist_ok=True)
                (scratch / name).write_bytes(content)
            scratch.rename(folder)
        return cls(folder, tuple(settings))

    def file(self, job):
        label = " ".join(self.settings).replace("/", "|") or "default"
        return self.folder / "runs" / label / "{}-{}-{}.json".format(*job)


def _enter(version):
    sys.path.insert(0, str(version.folder))
    for setting in version.settings:
        from cobaya_dali import tuning

        place, value = setting.split("=")
        group, name = place.split(".")
        getattr(getattr(tuning, group), name)
        setattr(getattr(tuning, group), name, np.inf if value == "inf" else literal_eval(value))


def _run(version, job):
    import studies

    figures = studies.measured(job)
    version.file(job).parent.mkdir(parents=True, exist_ok=True)
    version.file(job).write_text(json.dumps(figures))


def scores(versions, jobs, processes=2):
    """For each version, the figures of each job. Versions that have work left share the cores."""
    waiting = {v: left for v in versions if (left := [j for j in jobs if not v.file(j).exists()])}
    with ExitStack() as stack:
        tasks, each = [], max(processes // max(len(waiting), 1), 1)
        for version, left in waiting.items():
            pool = ProcessPoolExecutor(each, get_context("spawn"), _enter, (version,))
            stack.enter_context(pool)
            tasks += [pool.submit(_run, version, job) for job in left]
        for task in tasks:
            task.result()
    return [{job: json.loads(v.file(job).read_text()) for job in jobs} for v in versions]


def ratio(old, new, key, average=np.median, floor=1e-9):
    """The average ratio of new to old over the paired runs, and its bootstrap standard error."""
    logs = np.log([max(b[key], floor) / max(a[key], floor) for a, b in zip(old, new, strict=True)])
    resampled = average(np.random.default_rng(0).choice(logs, (400, len(logs))), axis=1)
    return f"{np.exp(average(logs)):.2f} ± {np.exp(resampled).std():.2f}"


def change(old, new, holds):
    """Two counts. Runs that differ either way give the noise of their difference."""
    before, after = (np.array([holds(run) for run in runs]) for runs in (old, new))
    return f"{before.sum()} → {after.sum()} ± {np.sqrt((before != after).sum()):.0f}"


def is_wrong(run):
    """A finding may warn by a note of its own."""
    is_warned = run.get("notes") or run.get("reasons")
    return run["verdict"] == "reliable" and run["error"] > WRONG and not is_warned


def compared(old, new):
    """A table's cells. Means show a change that only a few runs feel, which a median hides."""
    jobs = [job for job in new if "refused" not in old[job] and "refused" not in new[job]]
    old, new = ([figures[job] for job in jobs] for figures in (old, new))
    return [
        str(len(jobs)),
        *(ratio(old, new, "calls", average) for average in (np.median, np.mean)),
        ratio(old, new, "cpu"),
        ratio(old, new, "error", np.mean, NOISE_FLOOR),
        change(old, new, lambda run: run["error"] > RELIABLE),
        change(old, new, lambda run: run["verdict"] == "reliable"),
        change(old, new, is_wrong),
    ]


HEADINGS = ["runs", "calls, median", "calls, mean", "CPU, median", "error, mean"]
HEADINGS += [f"off by over {RELIABLE}", "reliable", f"reliable and off by over {WRONG}"]


def print_table(headings, rows):
    print("\n| " + " | ".join(headings) + " |\n|" + "---|" * len(headings))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def print_comparison(old, new):
    groups = {study: [job for job in new if job[0] == study] for study, _, _ in new}
    rows = (
        [study, *compared(old, {job: new[job] for job in jobs})]
        for study, jobs in (groups | {"all": list(new)}).items()
    )
    print_table(["new / old", *HEADINGS], rows)


def print_record(figures):
    """The verdicts by the true error, at the verdicts' own limits."""
    runs = [run for job, run in figures.items() if job[0] in IN_SIGMA and "refused" not in run]
    bands = {f"up to {RELIABLE} σ": RELIABLE, f"{RELIABLE} to {APPROXIMATE} σ": APPROXIMATE}
    bands[f"above {APPROXIMATE} σ"] = np.inf
    rows = []
    for (label, high), low in zip(bands.items(), (-1, *bands.values()), strict=False):
        given = [run["verdict"] for run in runs if low < run["error"] <= high]
        rows.append([label, *map(given.count, VERDICTS)])
    print_table(["true error", *VERDICTS], rows)
    for job, run in figures.items():
        if "refused" in run:
            print("REFUSED:", *job, run["refused"])
        elif is_wrong(run):
            print("WRONG:", *job, f"{run['error']:.2f}", run["words"])


def print_cases(figures):
    rows = []
    for study, case in dict.fromkeys(job[:2] for job in figures):
        runs = [r for job, r in figures.items() if job[:2] == (study, case) and "refused" not in r]
        errors, calls, cpu = ([run[key] for run in runs] for key in ("error", "calls", "cpu"))
        good = [run["error"] for run in runs if run["verdict"] == "reliable"]
        cells = [f"{np.median(errors):.2f}", f"{np.median(calls):.0f} ({max(calls)})"]
        cells += [f"{len(good)}/{len(runs)}", f"{max(good):.2f}" if good else ""]
        rows.append([study, case, *cells, f"{np.median(cpu):.0f}"])
    headings = ["median error", "calls (most)", "reliable", "their worst error", "CPU s"]
    print_table(["study", "case", *headings], rows)


def options():
    parser = argparse.ArgumentParser(usage=__doc__)
    for flag in ("--short", "--cases"):
        parser.add_argument(flag, action="store_true")
    for flag, default in (("--base", "HEAD"), ("--new", None)):
        parser.add_argument(flag, default=default)
    for flag, default in (("--first", 1000), ("--seeds", None), ("--processes", 2)):
        parser.add_argument(flag, type=int, default=default)
    for flag in ("--set", "--only"):
        parser.add_argument(flag, nargs="+", default=[])
    return parser.parse_args()


def chosen_jobs(given):
    import studies

    jobs = studies.jobs(given.first, given.seeds or (1 if given.short else 3), given.short)
    return [j for j in jobs if not given.only or any(w in " ".join(j[:2]) for w in given.only)]


def main():
    given = options()
    versions = [Version.of(given.base)] if given.base != "none" else []
    *old, new = scores(
        [*versions, Version.of(given.new, given.set)], chosen_jobs(given), given.processes
    )
    if given.cases:
        print_cases(new)
    print_record(new)
    if old:
        print_comparison(old[0], new)


if __name__ == "__main__":
    main()
