"""The loop: learn a cheap stand-in for a slow function, by calling it where that matters.

    sample -> list what is unknown -> choose points -> predict -> evaluate -> refit -> diagnose

A `Goal` says what matters: the posterior, a best fit or a profile. A `Fitter` says how calls become
a fit. Every step takes values and returns values; only the objective's cache grows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from cobaya_dali.evaluate.objective import Budget, Call, Objective
from cobaya_dali.fit.data import Batch, Choice, Data
from cobaya_dali.fit.fitter import Fit
from cobaya_dali.fit.training import Training
from cobaya_dali.seeds import Seed

# What a goal sees of a fit, such as draws from its posterior; and what it notes of each round.
Sample = TypeVar("Sample")
Note = TypeVar("Note")
Seen = TypeVar("Seen", contravariant=True)


@dataclass(frozen=True, eq=False)
class State(Generic[Sample, Note]):
    data: Data
    fit: Fit
    sample: Sample
    history: tuple[Note, ...] = ()


class Fitter(Protocol[Seen]):
    def fit(self, training: Training, last: Fit, sample: Seen, seed: Seed) -> Fit:
        """It may start from the `last` fit, and from the `sample` of that."""


class Goal(Protocol[Sample, Note]):
    def unmet(self, state: State[Sample, Note], budget: Budget) -> Sequence[str]:
        """The stopping rule: what more calls are needed for. The loop ends if there is nothing."""

    def acquire(
        self, state: State[Sample, Note], needs: Sequence[str], budget: Budget, seed: Seed
    ) -> Sequence[Choice]: ...

    def weigh(self, state: State[Sample, Note], seed: Seed) -> Training | None:
        """The calls to fit, with their weights; or None if the present fit is to stand."""

    def sample(self, fit: Fit, last: State[Sample, Note], seed: Seed) -> Sample: ...

    def diagnose(
        self, tested: State[Sample, Note], new: State[Sample, Note], seed: Seed
    ) -> State[Sample, Note]:
        """The `new` state, with a note on how the `tested` one fared at the last batch."""


def learn(
    objective: Objective,
    fitter: Fitter[Sample],
    goal: Goal[Sample, Note],
    state: State[Sample, Note],
    seed: Seed,
) -> State[Sample, Note]:
    while needs := goal.unmet(state, objective.budget):
        own = seed / len(state.history)
        if not (choices := goal.acquire(state, needs, objective.budget, own)):
            break
        calls = objective(np.array([choice.point for choice in choices]))
        data = state.data.plus(batch_of(state.fit, needs, choices, calls))
        new = refitted(fitter, goal, replace(state, data=data), own)
        state = goal.diagnose(state, new, own)
    return state


def batch_of(fit: Fit, needs: Sequence[str], choices: Sequence[Choice], calls: list[Call]) -> Batch:
    """The `calls`, beside what the `fit` predicts for them. It has not seen them yet."""
    points = np.array([choice.point for choice in choices])
    return Batch(needs, choices, calls, fit.height(points), fit.training.walls.excludes(points))


def refitted(
    fitter: Fitter[Sample], goal: Goal[Sample, Note], state: State[Sample, Note], seed: Seed
) -> State[Sample, Note]:
    """With a fit to all its data, and a sample of that."""
    if (training := goal.weigh(state, seed)) is None:
        return state
    fit = fitter.fit(training, state.fit, state.sample, seed / "fit")
    return replace(state, fit=fit, sample=goal.sample(fit, state, seed))
