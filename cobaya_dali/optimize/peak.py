"""From the first call to the neighbourhood of the peak."""

from dataclasses import replace

import numpy as np

from cobaya_dali.active.two_stage import Levels
from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.evaluate.cache import Call, points_of
from cobaya_dali.evaluate.plan import Plan
from cobaya_dali.evaluate.session import Ledger
from cobaya_dali.optimize.emulated import LocalProducts
from cobaya_dali.optimize.trust_region import Climb, Stop, Summit, is_close, never
from cobaya_dali.posterior.population import Target
from cobaya_dali.taylor.steps import neighbours

# The first move of a theory's parameters is at most this share of their priors' widths.
FIRST_REACH, MOST_REACH = 0.15, 0.5
MOST_MOVES, MOST_FAILURES = 40, 6


class Approach:
    """`steps` holds a first probe for each parameter, as rows."""

    def __init__(
        self, ledger: Ledger, plan: Plan, levels: Levels, steps: Array, rng: np.random.Generator
    ) -> None:
        self._ledger, self._plan, self._levels, self._steps, self._rng = (
            ledger,
            plan,
            levels,
            steps,
            rng,
        )
        self._calls, self._prior = ledger.calls, ledger.calls.prior
        self._scales = np.abs(np.diag(steps))
        # Starts that lie among another run's calls, however far apart those are.
        self.surrounded: set[Call] = set()

    def summit(
        self, start: Call, reserve: float, *, stay: bool = False, stop: Stop = never
    ) -> Summit:
        """Climb from `start` until `reserve` calls are left; or `stay`, and only look around."""
        self._levels.direct.terms.anchor(self._ledger.shared, start)
        if self._plan.nested:
            found = self._on_products(start, reserve, stay, stop)
        else:
            climb = self._climb(self._background())
            if self._needs_probes(start):
                found = climb.probed(start, self._steps[self._plan.columns], self._filling(start))
            else:
                found = climb.around(start)
            if not stay:
                found = climb.climbed(
                    self._best_near(start), reserve, self._plan.options.batch, self._rng, stop
                )
        return found

    def _background(self) -> Density:
        runs, prior = self._levels.runs, self._prior
        return (
            Target(prior.times(runs.total(None)), prior.natural).height
            if runs.names
            else prior.height
        )

    def _climb(self, background: Density) -> Climb:
        terms = self._levels.direct.terms
        return Climb(self._calls, terms, background, terms.columns, self._scales)

    def _offsets(self, here: Call, points: Array) -> Array:
        return self._prior.nearest_to(here.point, points) - here.point

    def _nearest(self, here: Call, scales: Array) -> list[Call]:
        """The answered calls, by their distance from `here` in the parameters that they resolve."""
        calls, columns = self._calls.answered, self._plan.columns
        distances = np.square(self._offsets(here, points_of(calls)) / scales)[:, columns].sum(
            axis=1
        )
        return [here, *(calls[i] for i in np.argsort(distances, kind="stable") if distances[i] > 0)]

    def _needs_probes(self, start: Call) -> bool:
        """Whether too few calls lie within a few first steps of `start`."""
        near = self._nearest(start, self._prior.widths)[: 3 * len(self._plan.columns) + 3]
        offsets = self._offsets(start, points_of(near))
        spread = np.abs(offsets / self._prior.widths)[:, self._plan.columns]
        return (
            len(near) < 3 * len(self._plan.columns) + 3
            or (spread.max() > 0.1 and start not in self.surrounded)
            or not spread.any(axis=0).all()
        )

    def _best_near(self, start: Call) -> Call:
        """A probe may be better than the start. A peak that was found before does not count."""
        near = self._nearest(start, self._scales)[
            : len(self._plan.columns) + self._plan.options.batch
        ]
        return max(near, key=lambda call: call.logpost) if self._plan.options.batch > 1 else start

    def _filling(self, start: Call) -> Array:
        """Random mixes of the first probes, which fill their round up to `batch`."""
        steps = self._steps[self._plan.columns]
        count = int(min(self._plan.options.batch - len(steps), self._calls.remaining / 4))
        points = start.point + self._rng.normal(size=(10 * max(count, 0), len(steps))) @ steps
        return points[self._prior.allows(points)][: max(count, 0)]

    def _on_products(self, here: Call, reserve: float, stay: bool, stop: Stop) -> Summit:
        """Move a local model of the products to the peak of its own posterior, until it stays."""
        calls, plan, prior, direct = self._calls, self._plan, self._prior, self._levels.direct.terms
        if self._needs_probes(here):
            steps, extra = self._steps[plan.columns], self._filling(here)
            probes = neighbours(calls, here, steps, direct.opaque, extra)
            self._levels.runs.check([here, probes[0]], here)
        beside, scales = self._climb(prior.height), self._scales
        reach, failures = np.inf if stay else FIRST_REACH, 0
        for _ in range(MOST_MOVES):
            background = beside.around(here).logpost if direct.specs else prior.height
            start, inner = self._inner(here, scales, background, reach, stay)
            scales, promised = inner.scales, 2 * (inner.call.logpost - start.logpost)
            offset = self._offsets(here, inner.call.point)
            move = float((np.abs(offset) / prior.widths)[plan.columns].max())
            arrived = is_close(promised, len(scales)) and move < 0.9 * reach
            spent = failures >= MOST_FAILURES or calls.remaining <= reserve + 1
            if stay or arrived or spent or stop(here):
                break
            cloud = inner.cloud(inner.call.point, plan.options.batch - 1, self._rng)
            answers = calls(np.vstack([inner.call.point, cloud])[: int(calls.remaining - reserve)])
            ratio = 2 * (answers[0].logpost - here.logpost) / max(promised, 1e-300)
            failures = 0 if ratio > 0.1 else failures + 1
            reach = (
                min(max(reach, 2 * move), MOST_REACH)
                if ratio > 0.5
                else move * (1 if ratio > 0.1 else 0.5)
            )
            here = max([here, *answers], key=lambda call: call.logpost)
            if failures == 2 and calls.remaining > reserve + len(plan.columns):
                neighbours(calls, here, np.diag(2 * scales)[plan.columns])
        self._levels.runs.check([here], here)
        return replace(inner, call=here, reached=stay or arrived or failures >= MOST_FAILURES)

    def _inner(
        self, here: Call, scales: Array, background: Density, reach: float, stay: bool
    ) -> tuple[Call, Summit]:
        """The run at `here`, and the likelihoods' peak on local products, within `reach`."""
        plan, prior, runs, terms = (
            self._plan,
            self._prior,
            self._levels.runs,
            self._levels.served.terms,
        )
        near = self._nearest(here, scales)[: 2 * count_monomials(len(plan.slow), 2)]
        predict = LocalProducts.about(near, scales, prior.periods, plan.slow, runs.layout)
        count = len(terms.columns)
        budget = 60 + 15 * count + (6 * count_monomials(count, 2) if terms.opaque else 0)
        calls, start = runs.ledger(predict, background, here.point[None], budget)
        terms.anchor(start.record(), start)
        room = np.where(np.isin(np.arange(len(scales)), plan.columns), reach * prior.widths, np.inf)
        box = here.point, room
        climb = Climb(calls, terms, background, terms.columns, scales, box=box, thorough=True)
        found = climb.probed(start, np.diag(scales)[terms.columns])
        return start, found if stay else climb.climbed(start, 0, 1, self._rng)
