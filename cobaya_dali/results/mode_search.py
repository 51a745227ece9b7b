"""Looking for further modes, where the input's starting region is much wider than the posterior."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cobaya_dali.active.error import fewest_tests
from cobaya_dali.arrays import Array
from cobaya_dali.core.modes import Cells
from cobaya_dali.errors import describe
from cobaya_dali.evaluate.cache import Answer
from cobaya_dali.evaluate.objective import Call, Objective, points_of
from cobaya_dali.fit.errors import DepthScale, posterior_edge
from cobaya_dali.fit.walls import short_moves
from cobaya_dali.optimize.multistart import Region, Starts, next_start
from cobaya_dali.optimize.peak import Optimiser, Peak
from cobaya_dali.posterior.quantiles import shortest_width
from cobaya_dali.progress import fired
from cobaya_dali.results.basins import Basin
from cobaya_dali.results.first_peak import FirstPeak, climb_calls
from cobaya_dali.results.job import Job
from cobaya_dali.results.mode import FittedMode, learn_mode
from cobaya_dali.seeds import Seed
from cobaya_dali.tuning import Feasibility, Multistart

log = logging.getLogger("dali")


@dataclass(frozen=True, eq=False)
class ModeSearch:
    """The search over the `spans` of the wide parameters, which began when `paid` calls were.

    It has found the `basins`, and the `light` peaks, which hold too little mass to be learnt. The
    last `idle` climbs found nothing new. `widths` (p,) are the units in which starts lie apart.
    """

    job: Job
    objective: Objective
    first: FirstPeak
    optimiser: Optimiser
    spans: dict[str, tuple[float, float]]
    widths: Array
    paid: int
    starts: Starts
    basins: tuple[Basin, ...]
    light: tuple[tuple[Peak, Basin], ...] = ()
    idle: int = 0
    is_complete: bool = True

    @classmethod
    def beside(cls, mode: FittedMode, first: FirstPeak) -> "ModeSearch":
        """It has no starts if no parameter's region is wide."""
        job, objective, prior = mode.job, mode.objective, mode.prior
        region = Region.of_references(job.plan.model, prior)
        least = Multistart.MUCH_WIDER * shortest_width(mode.draws)
        wide = np.minimum(region.widths, prior.widths) > least
        ends = zip(
            prior.names, region.at(0.01).tolist(), region.at(0.99).tolist(), wide, strict=True
        )
        spans = {name: (low, high) for name, low, high, is_wide in ends if is_wide}
        size = Multistart.REGION_CALLS + Multistart.REGION_CALLS_EACH * len(spans)
        size *= Multistart.BLACK_BOX_CALLS if mode.fit.terms.fitter.likelihoods.has_black_box else 1
        starts = Starts(region, size, draws=1 if spans else 0)
        optimiser = Optimiser(job.runs(prior), job.shared, np.diag(2 * mode.state.data.scales))
        if spans:
            where = ", ".join(
                f"{n} from {low:.4g} to {high:.4g}" for n, (low, high) in spans.items()
            )
            log.info("Looking for other modes over %s. A narrower `ref` spares this.", where)
            if known := _known_peaks(job, objective, spans):
                log.info("A reused run has searched there, so only its peaks are climbed again.")
                starts = Starts(region, size, draws=0, waiting=tuple(known))
                optimiser = replace(optimiser, surrounded=set(job.earlier))
        widths = np.maximum(region.widths, 8 * mode.draws.std(axis=0))
        paid, basins = objective.cache.paid, (Basin.of(mode),)
        return cls(job, objective, first, optimiser, spans, widths, paid, starts, basins)

    @property
    def learnt(self) -> list[Basin]:
        return [basin for basin in self.basins if basin.mode]

    @property
    def _is_given(self) -> bool:
        """Whether its starts are a reused run's peaks, all of which are to be tried."""
        return bool(self.optimiser.surrounded)

    def next_peak(self) -> tuple[tuple[Peak, Basin] | None, "ModeSearch"]:
        """Climb from start after start, until one leads to a new peak with mass, if any does."""
        search, job, count = self, self.job, len(self.job.plan.columns)
        patience = Multistart.PATIENCE + Multistart.PATIENCE_EACH * len(self.learnt)
        while len(self.learnt) < Multistart.MOST_MODES:
            if search.idle >= patience and not self._is_given:
                return None, search
            objective, seed = job.renewed(self.objective), job.seed / "modes"
            start, starts = next_start(search.starts, objective, search._promise, seed)
            search = replace(search, starts=starts)
            if start is None:
                return None, replace(search, is_complete=not starts.draws)
            objective = job.renewed(objective)
            if objective.remaining < 4 * count + fewest_tests(count):
                return None, replace(search, is_complete=2 * search.idle >= patience)
            reserve = max(objective.remaining - climb_calls(count), Multistart.LEAST_RESERVE)
            seed = seed / len(starts.used)
            peak = search._climb(objective, start, reserve, seed)
            cloud = peak.quadratic.cloud(peak.call.point, 50 * len(self.widths), seed.rng("cloud"))
            if not search._knows(peak.call) and len(cloud) >= 3 * len(self.widths):
                guess = Basin.around(peak.call, cloud, objective.prior)
                heaviest = max(basin.log_mass for basin in self.learnt)
                if guess.log_mass >= heaviest - Multistart.NEGLIGIBLE:
                    place = describe(objective.prior.names, peak.call.point)
                    log.info("There is another mode, at %s.", place)
                    return (peak, guess), search
                search = replace(search, light=(*search.light, (peak, guess)))
                # Only a true peak can stand for the climbs that come near it.
                if peak.reached and not peak.flat.any():
                    search = replace(search, basins=(*search.basins, guess))
            search = replace(search, idle=search.idle + 1)
        return None, replace(search, is_complete=False)

    def plus(self, basin: Basin) -> "ModeSearch":
        """A new mode earns the search another draw."""
        starts = replace(self.starts, draws=0 if self._is_given else 1)
        return replace(self, basins=(*self.basins, basin), starts=starts, idle=0)

    def _climb(self, objective: Objective, start: Call, reserve: float, seed: Seed) -> Peak:
        """A black box's quadratic can take a shoulder for a peak, which would then pass for light.

        So its climbs are restarted from fresh probes, until that gains nothing.
        """
        peak = self.optimiser.peak(objective, start, reserve, seed, self._knows)
        while peak.reached and peak.quadratic.black_box and not self._knows(peak.call):
            if peak.call.height < start.height + Multistart.RESTART_GAIN:
                break
            fired("restart", "A black box's climb has ended, and is tested from there.")
            start, seed = peak.call, seed / "again"
            peak = self.optimiser.peak(objective, start, reserve, seed, self._knows)
        return peak

    def _are_known(self, calls: Sequence[Call]) -> Array:
        return np.asarray(np.any([basin.holds(calls) for basin in self.basins], axis=0))

    def _knows(self, call: Call) -> bool:
        return bool(self._are_known([call])[0])

    def _promise(self, waiting: Sequence[Call], used: Sequence[Call]) -> Array:
        """It grows with the distance from earlier starts and peaks."""
        seen = points_of([*used, *(basin.call for basin in self.basins)])
        distances = np.linalg.norm((points_of(waiting)[:, None] - seen) / self.widths, axis=2)
        # A call that is higher than every known mode would make it may lie on another.
        if (flanks := np.any([basin.has_on_flank(waiting) for basin in self.learnt], axis=0)).any():
            fired("flank", "%d starts may lie on a known mode's flank.", flanks.sum())
        promise = distances.min(axis=1) * np.where(flanks, Multistart.FLANK_PROMISE, 1)
        return promise * ~self._are_known(waiting)


def learn_in_cell(
    search: ModeSearch, objective: Objective, peak: Peak, guess: Basin, neighbours: Sequence[Basin]
) -> Basin:
    """The mode at `peak`, learnt within the cell that its `neighbours` leave it."""
    job, others, drawn = search.job, [basin.cell for basin in neighbours], list[Answer]()
    for attempt in range(1 + Multistart.REGROWTHS):
        cells, seed = Cells((*others, guess.cell)), job.seed / "mode" / len(others) / attempt
        prior = objective.prior.part(lambda points, cells=cells: cells(points) == len(others))  # type: ignore[misc]
        mode = learn_mode(
            job, replace(job.renewed(objective), prior=prior), peak, search.first, seed, drawn
        )
        guess, sample, loglike = Basin.of(mode), mode.draws, mode.fit.loglike
        # A posterior that its cell has cut goes on into the larger cell that it has earned.
        moved = short_moves(sample, Feasibility.CROSSING / 2, seed.rng("moves"))
        gained = Cells((*others, guess.cell))(moved) > cells(moved)
        with np.errstate(invalid="ignore"):
            gained &= loglike(mode.prior.into_bounds(moved)) > loglike(sample) - 3
        if gained.mean() < Multistart.CUT_SHARE:
            break
        fired("regrowth", "The mode goes on past its cell.")
        drawn = [call.answer for call in mode.fit.training.calls]
    return guess


def _known_peaks(
    job: Job, objective: Objective, spans: dict[str, tuple[float, float]]
) -> list[Call]:
    """Where a reused run has searched the region: its calls at each peak, and any high one."""
    searches = [run.searched(spans, job.plan.model) for run in job.lenders]
    calls = [call for call in objective.seen(job.earlier) if not call.failure]
    prior = objective.prior
    if not calls or not any(searches):
        return []
    points, starts = prior.wrapped(points_of(calls)), []
    for peak in (peak for peaks in searches for peak in peaks or ()):
        offsets = np.array([peak.get(name, np.nan) for name in prior.names]) - points
        starts.append(calls[np.nansum(np.square(offsets / prior.widths), axis=1).argmin()])
    scale = DepthScale(objective.best.height, posterior_edge(len(prior.names)))
    high = [call for call in calls if scale.depth(np.array(call.height)) < 1]
    return list(dict.fromkeys([*starts, *sorted(high, key=lambda call: -call.height)]))
