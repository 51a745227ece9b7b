"""The scoreboard's studies, and the figures of one run. Only the public interface is used."""

import logging
import time
from collections import Counter

import runs  # isort: skip
import generated
import generated_findings
import modes
import numpy as np
import outside
import surveys
from cobaya.log import LoggedError
from independent import error, summarise
from problems import DATA, OWN

OUTSIDE = outside.ALL if outside.FOLDER.joinpath("Nelson.json").exists() else []
WITH_DATA = ["desi_alone", "jla"] if (DATA / "sn_data").is_dir() else []
ACCURACY = [
    *(c for c in OUTSIDE if c in outside.GAUSSIAN),
    *WITH_DATA,
    "ring",
    "box",
    *OWN,
]
BLACK_BOXES = [c for c in OUTSIDE if c != "lotka_volterra"]
# Each of these takes ten seconds or more, so the short form leaves them out.
SLOW = {"Thurber", "lotka_volterra", "one_comp_mm_elim_abs", "14_parameters", "Lanczos3", "MGH10"}
SLOW |= {"4 wells in 4", "2 wells in 6", "3 blobs in 4, a black box"}
QUICK_BLACK_BOXES = ("DanWood", "BoxBOD", "Misra1a", "Nelson", "gp_regr", "low_dim_gauss_mix")
# Generated problems for each seed of the other studies: of the posterior, the findings, and surveys.
GENERATED, FINDINGS, SURVEYS = 35, 10, 5


def jobs(first, seeds, short=False):
    """(study, case, seed) for `seeds` seeds from `first`. A generated problem's seed is its name."""
    for seed in range(first, first + seeds):
        cases = {
            "accuracy": [c for c in ACCURACY if not (short and c in SLOW)],
            "black boxes": [c for c in BLACK_BOXES if not short or c in QUICK_BLACK_BOXES],
            "plain functions": [c for c in OUTSIDE if c in ACCURACY and not (short and c in SLOW)],
            "modes": [c for c in modes.PROBLEMS if not (short and c in SLOW)],
        }
        yield from ((study, case, seed) for study, own in cases.items() for case in own)
        for study, count in (("verdicts", GENERATED), ("findings", FINDINGS)):
            for problem in range(count * seed, count * seed + (count * 3 // 5 if short else count)):
                yield study, "generated", problem
        for problem in () if short else range(SURVEYS * seed, SURVEYS * (seed + 1)):
            yield "surveys", "generated", problem


def _posterior(info, reference, **options):
    surrogate, chain, _ = runs.sampled(info, **options)
    summary = summarise(chain[list(surrogate.names)].to_numpy(), chain["weight"].to_numpy())
    return _figures(surrogate, error(summary, reference))


def _figures(surrogate, true_error):
    return {
        "error": float(true_error),
        "calls": surrogate.n_calls,
        "runs": surrogate.provenance["runs"],
        "verdict": surrogate.verdict,
        "estimate": surrogate.error,
        "words": str(surrogate.assessment),
    }


def _modes(case, seed):
    """The error is that of the worst mode's mass, as a share of the posterior."""
    problem = modes.PROBLEMS[case]()
    surrogate, chain, _ = runs.sampled(problem.info(), seed=seed)
    masses = problem.truth()[0]
    labels = problem.label(chain[problem.names].to_numpy())
    found = np.bincount(labels, chain["weight"], len(masses))
    return _figures(surrogate, np.abs(found / found.sum() - masses).max())


def _findings(seed):
    """The error is the largest of those in χ², of both best fits and the profile, and in ln Z."""
    found = generated_findings.measure(seed)
    if "refused" in found:
        return {"refused": found["refused"]}
    keys = ("best_fit_error", "minimum_error", "profile_error", "log_z_error")
    worst = max(abs(found.get(key, 9.0)) for key in keys)
    calls = found["calls"] + found["calls_beyond"]
    return found | {"error": worst, "calls": calls, "words": " ".join(found["reasons"])}


def _prepared(study, case, seed):
    """The run as a function, so that the reference's time is not counted."""
    if study == "modes":
        return lambda: _modes(case, seed)
    if study == "findings":
        return lambda: _findings(seed)
    if study == "surveys":
        survey = surveys.Survey(seed)
        info, reference = survey.info(), survey.reference()
        options = {} if survey.is_read else runs.UNREAD
    elif study == "verdicts":
        problem = generated.Problem(seed)
        info, reference = problem.info(), problem.reference()
        options = {"max_calls": int(problem.budget)} if problem.budget else {}
        options |= runs.UNREAD if problem.guise == "black_box" else {}
    else:
        info, reference = runs.case_of("black_box:" * (study != "accuracy") + case)
        options = {"seed": seed} | (runs.UNREAD if study == "black boxes" else {})
    return lambda: _posterior(info, reference, **options)


class _Rules(logging.Handler):
    """Counts the rules that the debug log names."""

    def __init__(self):
        super().__init__()
        self.fired = Counter()

    def emit(self, record):
        if rule := getattr(record, "rule", None):
            self.fired[rule] += 1


def measured(job):
    run, log, rules = _prepared(*job), logging.getLogger("dali"), _Rules()
    log.handlers, log.propagate = [rules], False
    log.setLevel(logging.DEBUG)
    started = time.process_time()
    try:
        figures = run()
    except LoggedError as refusal:
        figures = {"refused": str(refusal)}
    except Exception as crash:
        figures = {"refused": f"CRASH {crash!r}"}
    return figures | {"cpu": time.process_time() - started, "fired": dict(rules.fired)}
