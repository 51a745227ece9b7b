"""The accuracy study: python validation/accuracy.py [CASE ...]

Runs the project's own cases with default options and as Fisher matrices, those on CAMB too, which
the scoreboard leaves out. Finished runs are kept in validation/cache/runs.
"""

import os
import sys

from runs import run_all  # isort: skip
import numpy as np
from problems import OWN

PROJECT = ["cmb", "desi_union3", "desi_alone", "jla", "ring", "box", *OWN]
SEEDS = int(os.environ.get("SEEDS", "5"))
FISHER = {"order": 1, "form": "paper", "refine": False}


def jobs(case):
    yield from ({"seed": seed} for seed in range(1 if case == "cmb" else SEEDS))
    yield from [FISHER] if case in PROJECT and case != "cmb" else []


def main(cases):
    results = run_all((case, options) for case in cases for options in jobs(case))
    default = [r for r in results if "seed" in r["options"]]
    print(
        "| case | median error | worst | calls (most) | reliable | seconds | Fisher's error |\n|---|"
        + "---|" * 6
    )
    for case in cases:
        own = [r for r in default if r["case"] == case]
        errors, calls, seconds = ([r[key] for r in own] for key in ("error", "calls", "overhead"))
        fisher = "".join(f"{r['error']:.2f}" for r in results if r["case"] == case and r not in own)
        print(
            f"| {case} | {np.median(errors):.2f} | {max(errors):.2f} | {np.median(calls):.0f} ({max(calls)}) "
            f"| {sum(r['verdict'] == 'reliable' for r in own)}/{len(own)} | {np.median(seconds):.0f} | {fisher} |"
        )
    print(f"Median error {np.median([r['error'] for r in default]):.3f}")
    print(
        "Lowest overlap of ring and box",
        min((r["overlap"] for r in default if "overlap" in r), default=None),
    )


if __name__ == "__main__":
    main(sys.argv[1:] or PROJECT)
