"""The loop's goal for mocks: a fit that holds at their best fits, where the posterior is not."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from cobaya_dali.active.maxima import training_of
from cobaya_dali.active.stopping import Need
from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import whitening
from cobaya_dali.evaluate.objective import Budget
from cobaya_dali.fit.data import Choice
from cobaya_dali.fit.fitter import Fit
from cobaya_dali.fit.training import Training
from cobaya_dali.loop import State
from cobaya_dali.mocks.minimiser import Minimiser
from cobaya_dali.mocks.trials import Trials
from cobaya_dali.seeds import Seed
from cobaya_dali.tuning import Mocks

RULE = "at_mock"


@dataclass(frozen=True, eq=False)
class Pilot:
    """A few `trials` on one fit, of the kind that decide the result, and that fit's `minimiser`.

    Their weights say how much each counts. Those that are `chosen` are to be tested. `scouts`
    (k, p) are further points that mocks may reach, though none has, and some would go `beyond` a
    wall, whose place is only a guess.
    """

    minimiser: Minimiser
    trials: Trials
    scouts: Array
    beyond: Array
    chosen: Trials | None = None

    @property
    def cloud(self) -> Array:
        points = [self.trials.simpler.points, self.trials.larger.points, self.scouts]
        return self.minimiser.into_bounds(np.vstack(points))


@dataclass(frozen=True, eq=False)
class Tested:
    """The Δχ² of some mocks on a fit that had not seen their calls, and its `errors`.

    An error is the exact value less that one. `failed` mocks had a fit where the model fails, and
    `scouted` is the r.m.s. error at the scouts. If the model answers beyond a wall, it `is_open`.
    """

    delta_chi2: Array
    errors: Array
    failed: int
    scouted: float
    is_open: bool

    @property
    def in_sigma(self) -> float:
        """The r.m.s. error in the root of Δχ²."""
        if len(self.errors) <= self.failed:
            return np.inf
        roots = np.sqrt(np.maximum(self.delta_chi2, 1))
        errors = np.hypot(self.errors, self.scouted) / (2 * roots)
        return float(np.sqrt(np.mean(errors**2)))


MockState = State[Pilot, Tested]


@dataclass(frozen=True, eq=False)
class MockGoal:
    """`pilot` makes mocks on a fit. Their root of Δχ² is to hold to an `accuracy`.

    Their best fits lie up to the `depth` in χ² below the real one's, and the posterior's edge more.
    """

    pilot: Callable[[Fit, Array, np.random.Generator], Pilot]
    accuracy: float
    depth: float

    def is_confirmed(self, tested: Tested) -> bool:
        return not tested.is_open and tested.in_sigma < Mocks.ACCURACY_SHARE * self.accuracy

    def unmet(self, state: MockState, budget: Budget) -> list[Need]:
        return [] if self._is_last(state.history) else [Need.ACCURACY]

    def _is_last(self, history: Sequence[Tested]) -> bool:
        return len(history) >= Mocks.MOST_ROUNDS or any(map(self.is_confirmed, history[-1:]))

    def acquire(
        self, state: MockState, needs: Sequence[str], budget: Budget, seed: Seed
    ) -> list[Choice]:
        pilot = state.sample
        assert pilot.chosen is not None
        points = [pilot.chosen.simpler.points, pilot.chosen.larger.points]
        points += [pilot.scouts[: Mocks.TESTS], pilot.beyond[: Mocks.TESTS // 2]]
        return [Choice(x, RULE) for x in pilot.minimiser.into_bounds(np.vstack(points))]

    def weigh(self, state: MockState, seed: Seed) -> Training | None:
        """A fit stands once calls bear it out, or it could not be tested again."""
        if state.sample.chosen and self._is_last([*state.history, self._test(state, seed)]):
            return None
        # A mock's best fit matters however badly it fits the real data.
        data, batches = state.data, state.data.batches
        ours = {
            c for b in batches for c, x in zip(b.calls, b.choices, strict=True) if x.rule == RULE
        }
        level = data.best.height - self.depth / 2
        calls = [
            replace(c, height=max(c.height, level)) if c in ours and not c.failure else c
            for c in data.calls
        ]
        return training_of(
            replace(data, calls=calls, batches=()), state.fit.training, seed, self.depth
        )

    def sample(self, fit: Fit, last: MockState, seed: Seed) -> Pilot:
        pilot, rng = self.pilot(fit, last.sample.cloud, seed.rng("pilot")), seed.rng("tests")
        larger, weights = pilot.trials.larger, pilot.trials.weights + 1e-300
        count = min(Mocks.TESTS + larger.points.shape[1] // 2, len(weights))
        # Half are drawn from the high ones. The others lie furthest from any call, and may be low
        # only because the fit is wrong there.
        high = weights * (pilot.trials.delta_chi2 >= np.median(pilot.trials.delta_chi2))
        rows = rng.choice(len(weights), (count + 1) // 2, False, high / high.sum()).tolist()
        points, called = _places(pilot.minimiser, larger.points, fit.training)
        gaps = cdist(points, np.vstack([called, points[rows]]), "sqeuclidean").min(axis=1)
        while len(rows) < count:
            rows.append(int((gaps * weights**Mocks.FAVOUR).argmax()))
            gaps = np.minimum(gaps, np.square(points - points[rows[-1]]).sum(axis=1))
        return replace(pilot, chosen=pilot.trials[np.array(rows)])

    def diagnose(self, tested: MockState, new: MockState, seed: Seed) -> MockState:
        note = self._test(replace(tested, data=new.data), seed)
        return replace(new, history=(*new.history, note))

    def _test(self, state: MockState, seed: Seed) -> Tested:
        """Of the state's pilot, by the last batch of calls."""
        pilot, calls, rng = state.sample, state.data.batches[-1].calls, seed.rng("unseen noise")
        chosen = pilot.chosen
        assert chosen is not None
        count, experiment = len(chosen.xi), pilot.minimiser.experiment

        def error(row: int, other: int) -> float:
            """In the χ² of the mock `row`, from the call `other` to that at its simpler fit."""
            pair = [calls[row], calls[other]]
            if any(call.failure for call in pair):
                return np.nan
            ours = pilot.minimiser.at(np.array([c.point for c in pair]), chosen.xi[[row, row]]).chi2
            return float(np.diff(ours - experiment.exact(pair, chosen.xi[row], rng))[0])

        errors = np.array([error(row, count + row) for row in range(count)])
        end = 2 * count + len(pilot.scouts[: Mocks.TESTS])
        scouted = np.nan_to_num([error(i % count, i) for i in range(2 * count, end)])
        is_open = not all(call.failure for call in calls[end:])
        known = np.isfinite(errors)
        rms = float(np.sqrt(np.mean(scouted**2))) if len(scouted) else 0.0
        return Tested(chosen.delta_chi2[known], errors[known], int((~known).sum()), rms, is_open)


def _places(minimiser: Minimiser, points: Array, training: Training) -> list[Array]:
    """Of `points` and of the calls: the parameters and the predictions, in the calls' spread."""
    called, experiment = training.points[training.near], minimiser.experiment
    both = np.vstack([minimiser.into_bounds(points), called])
    values = np.nan_to_num(experiment.values(both)[:, experiment.natural > 0])
    spread = np.linalg.norm(values[len(points) :].std(axis=0)) / np.sqrt(both.shape[1])
    return np.vsplit(
        np.hstack([whitening(called)(both), values / (spread + 1e-300)]), [len(points)]
    )
