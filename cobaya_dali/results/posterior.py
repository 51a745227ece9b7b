"""One posterior and one surrogate, from one or several modes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import Coverage
from cobaya_dali.core.modes import Cells, CoverageByMode, Mode, TermByMode, ValueByMode
from cobaya_dali.core.polynomial import Polynomial
from cobaya_dali.core.surrogate import Derived, Surrogate
from cobaya_dali.errors import describe
from cobaya_dali.evaluate.objective import points_of
from cobaya_dali.fit.walls import short_moves
from cobaya_dali.posterior.evidence import Evidence, integral, total
from cobaya_dali.posterior.modes import in_cell
from cobaya_dali.posterior.sampling import sample
from cobaya_dali.results.grounds import chain_issues, sample_issues, with_terms
from cobaya_dali.results.job import Job
from cobaya_dali.results.mode import FittedMode
from cobaya_dali.results.mode_search import ModeSearch
from cobaya_dali.results.result import Result
from cobaya_dali.tuning import MCMC, Feasibility, Multistart, Resources
from cobaya_dali.verdict.extrapolation import shift_by
from cobaya_dali.verdict.issues import Code, Grounds, Issue

log = logging.getLogger("dali")


@dataclass(frozen=True, eq=False)
class WholePosterior:
    """The `modes`, heaviest first, with their `cells` if there are several; and the `search`."""

    modes: Sequence[FittedMode]
    cells: Cells | None = None
    search: ModeSearch | None = None

    @classmethod
    def after(cls, search: ModeSearch) -> "WholePosterior":
        modes, frames = [b.mode for b in search.basins if b.mode], [b.cell for b in search.learnt]
        whole = cls(modes, Cells(tuple(frames)) if len(modes) > 1 else None, search)
        kept = [k for k in np.argsort(-whole.masses) if whole.masses[k] > Multistart.LEAST_MASS]
        cells = Cells(tuple(frames[k] for k in kept)) if len(kept) > 1 else None
        whole = cls([modes[k] for k in kept], cells, search)
        if search.spans:
            found = "these modes:" if cells else "no mass that the fit does not hold."
            log.info("%d more calls found %s", search.objective.cache.paid - search.paid, found)
        for mode, mass in zip(whole.modes, whole.masses, strict=True) if cells else ():
            log.info(
                "  %.1f%% at %s", 100 * mass, describe(mode.prior.names, mode.surrogate.centre)
            )
        return whole

    @property
    def job(self) -> Job:
        return self.modes[0].job

    def inside(self, mode: int, points: Array) -> Array:
        return self.cells(points) == mode if self.cells else np.ones(len(points), dtype=bool)

    @cached_property
    def integrals(self) -> list[Evidence]:
        found = []
        for index, mode in enumerate(self.modes):
            rng, target = mode.seed.rng("integral"), mode.fit.target
            chain = mode.state.sample.draws.chain or sample(
                target, mode.draws, MCMC.DEFAULT_ESS, rng, settled=False
            )
            target = in_cell(target, self.cells, index) if self.cells else target
            own = chain.points[self.inside(index, chain.points)]
            found.append(
                integral(target, own, rng)
                if len(own) > Multistart.FEWEST_IN_CELL
                else Evidence(-np.inf, 0.0)
            )
        return found

    @property
    def masses(self) -> Array:
        return total(self.integrals)[1] if self.cells else np.ones(1)

    def result(self, parts: Sequence[Result] | None = None) -> Result:
        """That of the file alone; or from `parts`, one for each mode, that speak for a chain."""
        parts = parts or [result_of(mode, is_chain=False) for mode in self.modes]
        whole = self._patched(parts, self.cells) if self.cells else parts[0]
        if not (self.search and self.search.spans):
            return whole
        issues = [] if self.search.is_complete else [Issue(Code.UNSEARCHED, limit="approximate")]
        return whole.plus(*issues, search=self._record(self.search))

    def _record(self, search: ModeSearch) -> dict[str, object]:
        """What a run that reuses this one needs, and how far below it a peak was left out."""
        prior, basins = search.objective.prior, search.basins
        peaks = prior.wrapped(points_of(basin.call for basin in basins))
        record: dict[str, object] = {
            "region": search.spans,
            "calls": search.objective.cache.paid - search.paid,
            "complete": search.is_complete,
            "peaks": [dict(zip(prior.names, peak.tolist(), strict=True)) for peak in peaks],
        }
        held = [basin for basin in basins if basin.mode in self.modes]
        ends = [*(basin.call for basin in search.learnt), *(peak.call for peak, _ in search.light)]
        others = [
            c for c in ends if not any(c == basin.call or basin.holds([c])[0] for basin in held)
        ]
        if others:
            best, other = (
                max(c.loglikes.sum() for c in cs) for cs in ([b.call for b in held], others)
            )
            record["delta_chi2_left_out"] = float(2 * (best - other))
        return record

    def _patched(self, results: Sequence[Result], cells: Cells) -> Result:
        parts, masses = [result.unjudged for result in results], self.masses
        walls = tuple(part.walls for part in parts)
        likelihoods = tuple(
            replace(
                own[0],
                term=TermByMode(cells, tuple(like.term for like in own), walls),
                ceiling=max(like.ceiling or 0.0 for like in own),
                response=None,
            )
            for own in zip(*(part.likelihoods for part in parts), strict=True)
        )
        draws = [
            p.draws[: int(np.ceil(m * Resources.KEPT_DRAWS))]
            for p, m in zip(parts, masses, strict=True)
        ]
        peaks = [dict(zip(part.names, part.centre.tolist(), strict=True)) for part in parts]
        regions = tuple(
            tuple(r for r in part.coverage if isinstance(r, Coverage)) for part in parts
        )
        surrogate = replace(
            parts[0],
            order=max(part.order for part in parts),
            draws=np.vstack(draws),
            likelihoods=likelihoods,
            derived=_derived_by_mode(parts, cells),
            coverage=(CoverageByMode(cells, regions),),
            walls=(),
            cells=cells,
            # The cells have changed since each mode was looked over.
            fenced=True,
            modes=tuple(Mode(peak, float(mass)) for peak, mass in zip(peaks, masses, strict=True)),
        )
        alone = [result.uncorrected or result.grounds for result in results]
        is_corrected = any(result.uncorrected for result in results)
        grounds = self._joint([result.grounds for result in results])
        return Result(surrogate, grounds, self._joint(alone) if is_corrected else None)

    def _joint(self, grounds: Sequence[Grounds]) -> Grounds:
        counting = [
            g
            for g, mass in zip(grounds, self.masses, strict=True)
            if mass > Multistart.MASS_THAT_COUNTS
        ]
        facts = {"count": len(grounds), "shares": ", ".join(f"{mass:.1%}" for mass in self.masses)}
        issues = (Issue(Code.MODES, facts=facts), *(i for one in counting for i in one.issues))
        joint = replace(
            counting[0], issues=issues, misfit=max(one.misfit or 0.0 for one in counting)
        )
        return joint.plus(Issue(Code.MODES_TOUCH, self._mismatch))

    @cached_property
    def _mismatch(self) -> float:
        """The shift, in σ, of a mode whose posterior goes on where its neighbour's fit ends it."""
        shifts = [0.0]
        for index, mode in enumerate(self.modes):
            draws = mode.draws[self.inside(index, mode.draws)]
            moved = short_moves(draws, Feasibility.CROSSING, mode.seed.rng("mismatch"))
            own, theirs = mode.surrogate.loglike(draws), np.full(len(draws), np.inf)
            for other, neighbour in enumerate(self.modes):
                if other != index and (crossed := self.inside(other, moved)).any():
                    theirs[crossed] = neighbour.surrogate.loglike(moved[crossed])
            beyond = mode.surrogate.loglike(moved)
            with np.errstate(invalid="ignore"):
                cut = (beyond - theirs > 1) & (beyond > own - 3) & mode.prior.allows(moved)
            shifts.append(
                shift_by(draws, cut) if self.masses[index] > Multistart.MASS_THAT_COUNTS else 0.0
            )
        return max(shifts)


def result_of(mode: FittedMode, *, is_chain: bool) -> Result:
    """That of the mode's terms: for its chain, or else for the file alone."""
    grounds, chain = with_terms(mode.grounds, mode.fit), mode.state.sample.draws.chain
    if chain := mode.chain if is_chain else chain:
        grounds = grounds.plus(*chain_issues(chain, is_result=is_chain))
    points = chain.points if chain else mode.draws
    return Result(
        mode.surrogate, grounds.plus(*sample_issues(mode.job, mode.state, points, of_terms=True))
    )


def _derived_by_mode(parts: Sequence[Surrogate], cells: Cells) -> tuple[Derived, ...]:
    """Those that every mode has."""
    columns = [
        {
            name: derived.values.columns([j])
            for derived in part.derived
            for j, name in enumerate(derived.names)
            if isinstance(derived.values, Polynomial)
        }
        for part in parts
    ]
    return tuple(
        Derived((name,), ValueByMode(cells, tuple(own[name] for own in columns)))
        for name in columns[0]
        if all(name in own for own in columns)
    )
