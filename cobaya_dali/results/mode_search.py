"""After the first mode: the climbs and the builds that the search for others asks for."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cobaya_dali.active.error import fewest_tests
from cobaya_dali.arrays import Array
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.modes import Cells
from cobaya_dali.evaluate.cache import Call, describe, points_of
from cobaya_dali.evaluate.earlier import Earlier
from cobaya_dali.evaluate.session import Ledger
from cobaya_dali.fit.errors import Relief, posterior_edge
from cobaya_dali.optimize.trust_region import Stop, Summit
from cobaya_dali.results.assembly import Built
from cobaya_dali.results.basins import Exploration, Region
from cobaya_dali.results.mode import Builder
from cobaya_dali.results.posterior import Joined

log = logging.getLogger("dali")

# A climb in the search for modes gets so many calls, and so many more for each parameter.
CLIMB_CALLS, CLIMB_CALLS_EACH = 20, 15


class OtherModes:
    """`first` has built one mode; `builder` makes its like. Other runs drew `earlier` calls."""

    def __init__(
        self,
        ledger: Ledger,
        first: Builder,
        builder: Callable[[Ledger], Builder],
        earlier: list[Call],
        ess: int | None,
    ) -> None:
        self._ledger, self._calls, self._first, self._builder = ledger, ledger.calls, first, builder
        self._plan, self._earlier, self._ess = first.plan, earlier, ess

    def joined_to(
        self, built: Built, lenders: Sequence[Earlier], rng: np.random.Generator
    ) -> Joined:
        calls, made = self._calls, self._calls.own
        region, steps = Region.of(self._plan.model, calls.prior), np.diag(2 * built.levels.scales)

        def climb(start: Call, stop: Stop) -> Summit | None:
            return self._climb(start, stop, steps, surrounded=bool(starts))

        search = Exploration(built, region, climb, self._expand, rng)
        if not (spans := region.spans(search.wide)):
            return Joined.of([built], [], {})
        where = ", ".join(
            f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in spans.items()
        )
        log.info("Looking for other modes over %s. A narrower `ref` spares this.", where)
        self._renew_budget()
        search.run(starts := self._known_peaks(spans, lenders))
        peaks = calls.prior.wrapped(points_of(peak.call for peak in search.peaks))
        record: dict[str, Any] = {
            "region": spans,
            "calls": calls.own - made,
            "complete": search.complete,
            "peaks": [dict(zip(calls.prior.names, peak.tolist(), strict=True)) for peak in peaks],
        }
        modes = [mode.built for mode in search.modes if mode.built]
        joined = Joined.of(modes, [mode.cell for mode in search.modes], record)
        _report(joined, record["calls"], calls.prior.names)
        if (depth := search.depth_beyond(joined.modes)) < np.inf:
            record["delta_chi2_left_out"] = depth

        def contenders() -> list[tuple[Built | None, Affine]]:
            """Their calls are not the posterior's, and have a budget of their own."""
            before, calls.budget = calls.budget, calls.own + (self._plan.budget or 0)
            try:
                return [(peak.built, peak.cell) for peak in search.contenders()]
            finally:
                calls.budget = before

        return replace(joined, search=record, contenders=contenders)

    def _climb(self, start: Call, stop: Stop, steps: Array, *, surrounded: bool) -> Summit | None:
        self._renew_budget()
        count, left = len(self._plan.columns), self._calls.remaining
        if left < 4 * count + fewest_tests(count):
            return None
        approach = self._builder(self._ledger).approach(steps)
        approach.surrounded = set(self._earlier) if surrounded else set()
        return approach.summit(
            start, max(left - CLIMB_CALLS - CLIMB_CALLS_EACH * count, 6), stop=stop
        )

    def _expand(self, summit: Summit, frames: list[Affine], before: Built | None) -> Built:
        if before is None:
            place = describe(self._calls.prior.names, summit.call.point)
            log.info("There is another mode, at %s.", place)
        drawn = before.stage.training.calls if before and before.stage else []
        return self._mode(summit, Cells(tuple(frames)), [*self._earlier, *drawn])

    def _renew_budget(self) -> None:
        """The default budget is that of one mode."""
        if not self._plan.options.max_calls:
            self._calls.budget = self._calls.own + (self._plan.budget or 0)

    def _known_peaks(
        self, spans: dict[str, tuple[float, float]], lenders: Sequence[Earlier]
    ) -> list[Call] | None:
        """Where a reused run has searched the region: its calls at each peak, and any high one."""
        searches = [run.searched(spans, self._plan.model) for run in lenders]
        calls, prior = [call for call in self._earlier if not call.failure], self._calls.prior
        if not calls or not any(searches):
            return None
        log.info("A reused run has searched there, so only its peaks are climbed again.")
        points, relief = (
            prior.wrapped(points_of(calls)),
            Relief(self._calls.best.logpost, posterior_edge(len(prior.names))),
        )
        starts = []
        for peak in (peak for peaks in searches for peak in peaks or ()):
            offsets = np.array([peak.get(name, np.nan) for name in prior.names]) - points
            starts.append(calls[np.nansum(np.square(offsets / prior.widths), axis=1).argmin()])
        high = [call for call in calls if relief.depth(np.array(call.logpost)) < 1]
        return [*starts, *sorted(high, key=lambda call: -call.logpost)]

    def _mode(self, summit: Summit, cells: Cells, drawn: list[Call]) -> Built:
        """The build in the last of the `cells`, which takes over the `drawn` calls there."""

        def inside(points: Array) -> Array:
            return cells(points) == len(cells.frames) - 1

        def logpost(points: Array) -> Array:
            return np.where(prior.allows(points), summit.logpost(points), -np.inf)

        self._renew_budget()
        prior = self._calls.prior.part(inside)
        prior.centre_on(summit.call.point)
        calls = self._calls.within(prior, prior.height)
        builder = self._builder(replace(self._ledger, calls=calls))
        builder.doubt = self._first.doubt
        known = {x.tobytes() for x in prior.into_bounds(points_of([summit.call, *drawn]))[1:]}
        earlier = [call for call in calls.all if call.point.tobytes() in known]
        calls.borrowed = set(earlier) if self._calls.borrowed else set()
        here = replace(summit, call=calls(summit.call.point[None])[0], logpost=logpost)
        return builder.around(here, earlier, self._ess)


def _report(joined: Joined, calls: int, names: Sequence[str]) -> None:
    found = "these modes:" if joined.cells else "no mass that the fit does not hold."
    log.info("%d more calls found %s", calls, found)
    for built, mass in zip(joined.modes, joined.masses, strict=True) if joined.cells else ():
        log.info("  %.1f%% at %s", 100 * mass, describe(names, built.surrogate.centre))
