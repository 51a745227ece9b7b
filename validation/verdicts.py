"""The verdict's record: python validation/verdicts.py [outside] [FIRST_SEED COUNT]

Rules were set on the generated seeds below 6000, so those prove nothing.
"""

import sys

import outside
from runs import print_verdicts, run_all

from generated import Problem  # isort: skip


def on_outside_problems():
    budgets = ({}, {"max_calls": 60})
    return [(c, {"seed": s} | b) for c in outside.GAUSSIAN for s in range(3) for b in budgets]


def on_generated_problems(first, count):
    budgets = {seed: Problem(seed).budget for seed in range(first, first + count)}
    return [(f"generated:{s}", {"max_calls": int(b)} if b else {}) for s, b in budgets.items()]


if __name__ == "__main__":
    words = sys.argv[1:] or ["outside", "6000", "154"]
    if "outside" in words:
        print_verdicts(run_all(on_outside_problems()))
    if numbers := [int(word) for word in words if word.isdigit()]:
        print_verdicts(run_all(on_generated_problems(*numbers)))
