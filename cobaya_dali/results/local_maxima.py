"""The best fits and the profiles about one mode: the loop again, on the likelihood alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from cobaya_dali.active.maxima import (
    LikelihoodFitter,
    NestedGoal,
    PeakGoal,
    ProfileGoal,
    Ridge,
    RidgeState,
    heed,
    is_small,
    latest,
    noise_in,
    tested_rows,
    training_of,
)
from cobaya_dali.active.stopping import Need
from cobaya_dali.arrays import Array, Density
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.objective import Call, Objective, heights_of, highest, points_of
from cobaya_dali.evaluate.watch import Watch
from cobaya_dali.fit.data import Data
from cobaya_dali.fit.fitter import Fit
from cobaya_dali.loop import State, learn
from cobaya_dali.posterior.derived import quantity_of, with_types
from cobaya_dali.posterior.nested import Nested
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.profile import (
    Branch,
    Profile,
    box_of,
)
from cobaya_dali.posterior.tracing import Box, points_on
from cobaya_dali.results.columns import exact_columns
from cobaya_dali.results.mode import FittedMode
from cobaya_dali.seeds import Seed
from cobaya_dali.tuning import Maximisation

# A row of a chain, by column.
Row = dict[str, float]

# What is maximised, and whether it has the whole prior.
KINDS = {"likelihood": False, "posterior": True}
SIMPLER = "simpler model"
UNCONFIRMED = "Exact calls beside it do not bear it out, so it may lie too high."


def chi2_of(row: Row, kind: str = "likelihood") -> float:
    """-2 ln of what is maximised."""
    return 2 * row["minuslogpost"] if KINDS[kind] else row.get("chi2_with_priors", row["chi2"])


@dataclass(frozen=True, eq=False)
class LocalMaxima:
    """The likelihood alone about one `mode`, with the `data` and the `fit` so far.

    Its calls may leave the mode's cell, whose edge is no bound. `tops` are those at the fit's own
    peaks by their kind, of which some may be `unconfirmed`.
    """

    mode: FittedMode
    objective: Objective
    fitter: LikelihoodFitter
    data: Data
    fit: Fit
    tops: Mapping[str, Call | None] = field(default_factory=dict)
    unconfirmed: tuple[str, ...] = ()

    @classmethod
    def of(cls, mode: FittedMode, in_cell: Sequence[Call]) -> "LocalMaxima":
        job, scales = mode.job, mode.state.data.scales
        prior, counted = mode.prior.part(None), job.options.profile_priors
        prior = prior.counting(prior.not_flat(mode.draws) if counted is True else counted or ())
        # Only exact values count from here on, whatever an adapter makes of a distant point.
        watch = Watch(served=mode.objective.watch.served)
        objective = Objective(job.session.cache, prior, Prior.as_data, watch=watch)
        known = in_cell if len(in_cell) > 2 * len(scales) else mode.state.data.calls
        calls = objective.seen([call.answer for call in known])
        # The user's order and form are those of the file. What is found here is no part of it.
        fitter = job.fitter(objective, highest(calls), scales, free=True)
        alone = LikelihoodFitter(fitter, prior)
        data = Data(calls, prior, scales, mode.state.data.drawn)
        return cls(mode, objective, alone, data, alone.alone(mode.fit))

    @property
    def noise(self) -> float:
        return noise_in(self.data, self.fit)

    def with_peak(self, kind: str, seed: Seed) -> "LocalMaxima":
        goal = PeakGoal(self.mode.draws, KINDS[kind])
        state = self._learnt(goal, seed)
        unconfirmed = (*self.unconfirmed, *[kind] * (not goal.is_confirmed(state)))
        tops = {**self.tops, kind: goal.top(state)}
        return replace(self, data=state.data, fit=state.fit, tops=tops, unconfirmed=unconfirmed)

    def with_nested(self, nested: Nested, seed: Seed) -> "LocalMaxima":
        """With the peak of the kind `SIMPLER`."""
        state = self._learnt(goal := NestedGoal(self.mode.draws, False, nested), seed)
        top = goal.best(state.data, goal.top(state), self.noise)
        if not nested.holds(top.point[None])[0]:
            raise DALIError("The model fails wherever the simpler one was tried. Check its values.")
        unconfirmed = (*self.unconfirmed, *[SIMPLER] * (not goal.is_confirmed(state)))
        tops = {**self.tops, SIMPLER: top}
        return replace(self, data=state.data, fit=state.fit, tops=tops, unconfirmed=unconfirmed)

    @property
    def simpler(self) -> Call:
        """At the peak that `with_nested` has found."""
        top = self.tops[SIMPLER]
        assert top is not None
        return top

    def best_call(self, kind: str) -> Call:
        """Under a flat prior, the posterior's peak is the likelihood's."""
        kind = kind if kind in self.tops else "likelihood"
        return PeakGoal(self.mode.draws, KINDS[kind]).best(self.data, self.tops[kind], self.noise)

    def best(self, kind: str) -> Row:
        return self.row(self.best_call(kind))

    def row(self, call: Call) -> Row:
        return {name: float(column[0]) for name, column in self._columns([call]).items()}

    def branches(self, name: str, seed: Seed) -> tuple[list[Branch], "LocalMaxima"]:
        """The profile of `name`. Exact values along it correct the fit's, unless they are noisy."""
        goal = ProfileGoal(
            self.mode.draws,
            name,
            lambda fit: self._quantity(fit, name),
            lambda calls: self._columns(calls)[name],
        )
        state = self._learnt(goal, seed)
        batch, new = latest(state, Need.VALUES), replace(self, data=state.data, fit=state.fit)
        assert batch is not None
        if new.noise:
            new = new.refitted(state.sample.cloud, seed)
            errors = 2 * (new.fit.height(points_of(batch.calls)) - heights_of(batch.calls))
            is_confirmed = is_small(errors * heed(state), 0.0, new.noise) and goal.is_confirmed(
                state
            )
        else:
            is_confirmed = goal.is_confirmed(state)
        branches, calls, notes = [], iter(batch.calls), () if is_confirmed else (UNCONFIRMED,)
        for path in state.sample.paths:
            tested = {int(row): next(calls) for row in tested_rows(path, state.fit)}
            branches.append(new._branch(name, points_on(path), tested, notes))
        return branches, new

    def undercutting(self, profile: Profile, least_chi2: float) -> Array:
        """The points of the calls that lie below `profile`, which no point can."""
        prior, points = self.data.prior, points_of(self.data.calls)
        depths = -2 * heights_of(self.data.calls) - least_chi2
        if not (rows := (depths < Maximisation.DEEPEST) & Box(*box_of(prior)).holds(points)).any():
            return points[:0]
        values = self._columns(list(compress(self.data.calls, rows)))[profile.name]
        if period := profile.name in prior.names and prior.periods[prior.names.index(profile.name)]:
            values = values - period * np.round((values - profile.values[[0, -1]].mean()) / period)
        excess = np.interp(values, profile.values, profile.delta_chi2) - depths[rows]
        allowed = (
            Maximisation.UNDERCUT_CHI2 * (1 + np.abs(depths[rows]) / 2)
            + 2 * Maximisation.LUCK * self.noise
        )
        return points[rows][excess > allowed]

    def refitted(self, cloud: Array, seed: Seed, depth: float = 0.0) -> "LocalMaxima":
        training = training_of(self.data, self.fit.training, seed, depth)
        return replace(self, fit=self.fitter.near(training, self.fit, cloud, seed))

    def _learnt(self, goal: PeakGoal | ProfileGoal, seed: Seed) -> RidgeState:
        state: RidgeState = State(
            self.data, self.fit, Ridge([], made := len(self.data.batches), made)
        )
        state = replace(state, sample=goal.sample(self.fit, state, seed))
        return learn(self.objective, self.fitter, goal, state, seed)

    def _branch(
        self, name: str, points: Array, tested: Mapping[int, Call], notes: tuple[str, ...]
    ) -> Branch:
        answered = {row: call for row, call in tested.items() if not call.failure}
        if len(answered) < len(tested):
            notes += (f"The model fails at {len(tested) - len(answered)} of its points.",)
        values, chi2 = self._quantity(self.fit, name)(points), self._chi2(self.fit, points)
        if answered and not self.noise:
            exact, rows = self._columns(list(answered.values())), list(answered)
            for column, own in ((name, values), *((f"chi2__{n}", v) for n, v in chi2.items())):
                if column not in self.data.prior.names:
                    own += np.interp(np.arange(len(own)), rows, exact[column] - own[rows])
        finite = np.isfinite([values, *chi2.values()]).all(axis=0)
        return Branch(
            points[finite], values[finite], {n: v[finite] for n, v in chi2.items()}, notes
        )

    def _columns(self, calls: Sequence[Call]) -> dict[str, Array]:
        columns = exact_columns(self.mode.job.plan.model, self.data.prior, calls)
        if counted := self.data.prior.counted_chi2(points_of(calls)):
            columns |= {f"chi2__{name}": chi2 for name, chi2 in counted.items()}
            columns["chi2_with_priors"] = columns["chi2"] + sum(counted.values())
        return columns

    def _chi2(self, fit: Fit, points: Array) -> dict[str, Array]:
        found = fit.chi2(points := self.data.prior.into_bounds(points))
        own = {n: found.get(n, np.zeros(len(points))) for n in self.mode.job.plan.model.likelihood}
        return own | self.data.prior.counted_chi2(points)

    def _quantity(self, fit: Fit, name: str) -> Density:
        """With derived parameters that are fitted to the same calls as the terms are."""
        surrogate, prior = self.mode.surrogate, self.data.prior
        if name not in prior.names and fit.terms is not self.mode.fit.terms:
            surrogate = replace(
                surrogate, derived=tuple(p for t in fit.stages for p in t.derived.parts)
            )
        types = {n: like.type_list for n, like in self.mode.job.plan.model.likelihood.items()}
        return quantity_of(surrogate, prior, name, lambda x: with_types(self._chi2(fit, x), types))
