"""The accuracy study: python validation/accuracy.py [CASE ...]

Runs every case with default options, then starved of calls, and as Taylor expansions. Prints
the tables of docs/accuracy.md and draws docs/figures/error_against_calls.png. About an hour on
two cores; finished runs are kept in validation/cache/runs.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
from multiprocessing import get_context

import matplotlib.pyplot as plt
import numpy as np
from independent import FIGURES, load_reference
from problems import OWN
from runs import run

CASES = ["cmb", "desi_union3", "desi_alone", "jla", "ring", "box", *OWN]
SMALL_BUDGETS = (50, 80)
BUDGETS = {
    "cmb": (70, 130),
    "14_parameters": (130, 260),
    "jla": (90, 130),
    "desi_union3": (80, 140),
}
VERDICTS = ("reliable", "approximate", "unreliable", "unchecked")


def jobs(case):
    seeds = range(2 if case == "cmb" else 10)
    orders = (1, 2) if case == "cmb" else (1, 2, 3)
    yield from ({"seed": seed} for seed in seeds)
    yield from (
        {"seed": s, "max_calls": n} for n in BUDGETS.get(case, SMALL_BUDGETS) for s in seeds
    )
    yield from ({"order": order, "form": "paper", "refine": False} for order in orders)


def one(job):
    return run(job[0], **job[1])


def main(cases):
    with get_context("spawn").Pool(int(os.environ.get("PROCESSES", "2"))) as pool:
        results = pool.map(one, [(case, options) for case in cases for options in jobs(case)], 1)
    for result in (r for r in results if "refused" in r):
        print("refused:", result["case"], result["options"], result["refused"])
    results = [result for result in results if "refused" not in result]
    by_case = {case: [r for r in results if r["case"] == case] for case in cases}
    print_cases(by_case)
    print_verdicts([result for result in results if "seed" in result["options"]])
    if cases == CASES:
        plot(by_case)


def groups(results):
    """The default, the starved and the Taylor runs."""
    return (
        [r for r in results if set(r["options"]) == {"seed"}],
        [r for r in results if "max_calls" in r["options"]],
        [r for r in results if "order" in r["options"]],
    )


def print_cases(by_case):
    print(
        "| case | median error | worst | calls (most) | reliable | Fisher | Taylor 2 | Taylor 3 | reference |"
    )
    print("|---|" + "---|" * 8)
    for case, results in by_case.items():
        default, _, taylor = groups(results)
        errors, calls = ([r[key] for r in default] for key in ("error", "calls"))
        cells = [
            case,
            f"{np.median(errors):.2f}",
            f"{max(errors):.2f}",
            f"{np.median(calls):.0f} ({max(calls)})",
        ]
        cells.append(f"{sum(r['verdict'] == 'reliable' for r in default)}/{len(default)}")
        cells += [f"{r['error']:.2f}" for r in taylor] + [""] * (3 - len(taylor))
        cells += [f"{load_reference(case)['own_error']:.2f}"]
        print("|", " | ".join(cells), "|")
    for case in ("ring", "box"):
        if case in by_case:
            print(case, "lowest overlap", min(r["overlap"] for r in groups(by_case[case])[0]))


def print_verdicts(results):
    print("\n| true error | " + " | ".join(VERDICTS) + " |\n|---|" + "---|" * len(VERDICTS))
    for label, low, high in (
        ("up to 0.1 σ", -1, 0.1),
        ("0.1 to 0.3 σ", 0.1, 0.3),
        ("above 0.3 σ", 0.3, np.inf),
    ):
        verdicts = [r["verdict"] for r in results if low < r["error"] <= high]
        print(f"| {label} |", " | ".join(str(verdicts.count(v)) for v in VERDICTS), "|")


def plot(by_case):
    figure, panels = plt.subplots(
        4, 4, figsize=(12, 9), sharex=True, sharey=True, layout="constrained"
    )
    for axes, (case, results) in zip(panels.flat, by_case.items(), strict=False):
        default, starved, taylor = groups(results)
        good = [r for r in default + starved if r["verdict"] == "reliable"]
        doubted = [r for r in default + starved if r["verdict"] != "reliable"]
        for runs, style, colour, label in (
            (taylor, "s--", "#8c8c8c", "Taylor, orders 1 to 3"),
            (doubted, "x", "#D55E00", "refined, not called reliable"),
            (good, "o", "#0072B2", "refined, called reliable"),
        ):
            axes.loglog(
                [r["calls"] for r in runs],
                [r["error"] for r in runs],
                style,
                ms=4,
                color=colour,
                label=label,
            )
        axes.axhline(0.1, color="black", lw=0.6, ls=":")
        axes.set_title(case, fontsize=10)
    panels.flat[-1].axis("off")
    panels.flat[-1].legend(*panels.flat[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.supxlabel("model calls")
    figure.supylabel("error in σ")
    figure.savefig(FIGURES / "error_against_calls.png", dpi=90)


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
