"""One posterior and one surrogate, from the builds of one or several modes."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cobaya_dali.active.error import lowered, shift_by, with_error
from cobaya_dali.arrays import Array
from cobaya_dali.core.assessment import Assessment, worst
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.modes import Cells, CoverageByMode, Mode, TermByMode, ValueByMode
from cobaya_dali.core.surrogate import Derived, Surrogate
from cobaya_dali.fit.walls import CROSSING, short_moves
from cobaya_dali.posterior.evidence import Evidence, integral, total
from cobaya_dali.posterior.modes import in_cell
from cobaya_dali.posterior.sampling import DEFAULT_ESS, sample
from cobaya_dali.results.assembly import KEPT_DRAWS, Built

log = logging.getLogger("dali")

# A mode with a smaller share of the posterior is dropped, and below the other has no say in the
# verdict.
LEAST_MASS, MASS_THAT_COUNTS = 1e-5, 0.005
UNSEARCHED = (
    "The search for further modes was cut short: raise `max_calls`, or give a narrow `ref` if "
    "this is the only one."
)


@dataclass(frozen=True, eq=False)
class Joined:
    """The `modes`, heaviest first, with their `cells` if there are several.

    `first` is the build that holds the whole ledger. `search` says what was searched. `peaks` are
    all builds, each with the frame of its cell: one without mass may still hold the best fit.
    `contenders` builds the like for peaks that were too light to be built, and may hold it too.
    It gives None for a build that fails.
    """

    first: Built
    modes: list[Built]
    cells: Cells | None = None
    search: dict[str, Any] = field(default_factory=dict)
    peaks: Sequence[tuple[Built, Affine]] = ()
    contenders: Callable[[], list[tuple[Built | None, Affine]]] = list

    @classmethod
    def of(cls, modes: list[Built], frames: list[Affine], search: dict[str, Any]) -> "Joined":
        peaks = list(zip(modes, frames, strict=False))
        if len(modes) == 1:
            return cls(modes[0], modes, None, search, peaks)
        masses = cls(modes[0], modes, Cells(tuple(frames))).masses
        kept = [k for k in np.argsort(-masses) if masses[k] > LEAST_MASS]
        cells = Cells(tuple(frames[k] for k in kept)) if len(kept) > 1 else None
        return cls(modes[0], [modes[k] for k in kept], cells, search, peaks)

    def inside(self, mode: int, points: Array) -> Array:
        return self.cells(points) == mode if self.cells else np.ones(len(points), dtype=bool)

    @cached_property
    def integrals(self) -> list[Evidence]:
        rng, found = np.random.default_rng([self.first.plan.options.seed, 3]), []
        for mode, built in enumerate(self.modes):
            chain = built.chain or sample(
                built.target, built.draws, DEFAULT_ESS, rng, settled=False
            )
            points = chain.points
            target = in_cell(built.target, self.cells, mode) if self.cells else built.target
            own = points[self.inside(mode, points)]
            found.append(integral(target, own, rng) if len(own) > 200 else Evidence(-np.inf, 0.0))
        return found

    @property
    def masses(self) -> Array:
        return total(self.integrals)[1] if self.cells else np.ones(1)

    def surrogate(self, parts: Sequence[Surrogate] | None = None) -> Surrogate:
        """From the modes' own, or from `parts` that take their place."""
        parts = parts or [built.surrogate for built in self.modes]
        whole = self._patched(parts, self.cells) if self.cells else parts[0]
        if not self.search:
            return whole
        if not self.search["complete"]:
            whole = replace(whole, assessment=lowered(whole.assessment, "approximate", UNSEARCHED))
        return replace(whole, provenance=whole.provenance | {"search": self.search})

    def _patched(self, parts: Sequence[Surrogate], cells: Cells) -> Surrogate:
        main, masses, walls = parts[0], self.masses, tuple(part.walls for part in parts)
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
            p.draws[: int(np.ceil(m * KEPT_DRAWS))] for p, m in zip(parts, masses, strict=True)
        ]
        peaks = [dict(zip(main.names, part.centre.tolist(), strict=True)) for part in parts]
        regions: Any = tuple(part.coverage for part in parts)
        corrected = any(part.uncorrected for part in parts)
        return replace(
            main,
            order=max(part.order for part in parts),
            assessment=self._judged([part.assessment for part in parts]),
            uncorrected=self._judged([part.of_terms for part in parts]) if corrected else None,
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

    def _judged(self, assessments: Sequence[Assessment]) -> Assessment:
        counting = [
            a for a, m in zip(assessments, self.masses, strict=True) if m > MASS_THAT_COUNTS
        ]
        shares = ", ".join(f"{mass:.1%}" for mass in self.masses)
        reasons = (f"It has {len(self.modes)} modes, with {shares} of the mass.",)
        joint = replace(
            counting[0],
            verdict=worst(*(one.verdict for one in counting)),
            error=max(one.error or 0.0 for one in counting),
            misfit=max(one.misfit or 0.0 for one in counting),
            reasons=tuple(dict.fromkeys(sum((one.reasons for one in counting), reasons))),
        )
        reason = "Its modes touch, and their fits disagree where they do: run an exact sampler."
        return with_error(joint, self._seams, reason)

    @cached_property
    def _seams(self) -> float:
        """The shift, in σ, of a mode whose posterior goes on where its neighbour's fit ends it."""
        rng, shifts = np.random.default_rng(0), [0.0]
        for mode, built in enumerate(self.modes):
            draws = built.draws[self.inside(mode, built.draws)]
            moved = short_moves(draws, CROSSING, rng)
            own, theirs = built.surrogate.loglike(draws), np.full(len(draws), np.inf)
            for other, neighbour in enumerate(self.modes):
                if other != mode and (crossed := self.inside(other, moved)).any():
                    theirs[crossed] = neighbour.surrogate.loglike(moved[crossed])
            beyond = built.surrogate.loglike(moved)
            with np.errstate(invalid="ignore"):
                cut = (beyond - theirs > 1) & (beyond > own - 3) & built.prior.allows(moved)
            shifts.append(shift_by(draws, cut) if self.masses[mode] > MASS_THAT_COUNTS else 0.0)
        return max(shifts)


def _derived_by_mode(parts: Sequence[Surrogate], cells: Cells) -> tuple[Derived, ...]:
    """Those that every mode has."""
    columns = [
        {name: d.values.columns([j]) for d in part.derived for j, name in enumerate(d.names)}  # type: ignore[union-attr]
        for part in parts
    ]
    return tuple(
        Derived((name,), ValueByMode(cells, tuple(own[name] for own in columns)))
        for name in columns[0]
        if all(name in own for own in columns)
    )
