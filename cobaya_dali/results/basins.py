"""Looking for further modes, where the input's starting region is much wider than the posterior."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import whitening
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.modes import Cells
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.cache import Call, points_of
from cobaya_dali.fit.errors import posterior_edge
from cobaya_dali.fit.walls import CROSSING, short_moves
from cobaya_dali.optimize.multistart import spread_over
from cobaya_dali.optimize.trust_region import Summit
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.profile import DEEPEST
from cobaya_dali.posterior.quantiles import shortest_width
from cobaya_dali.results.assembly import Built

log = logging.getLogger("dali")

# A region is searched if it is so many times wider than the posterior, in any parameter.
MUCH_WIDER = 3.5
# Calls spread over it at a time: so many, and so many more for each wide parameter.
DRAWS, DRAWS_EACH = 8, 4
# The search ends after so many climbs in a row, and so many for each mode, find nothing new.
PATIENCE, PATIENCE_EACH = 3, 3
MOST_MODES = 10
# In χ², for each e-fold of a mode's volume. Two would compare densities; more spares the tails.
VOLUME_HANDICAP = 4.0
# A mode is built again, so many times at most, if this share of short moves from it leave its cell.
REGROWTHS, CUT_SHARE = 2, 0.001
# A peak whose Gaussian mass is below the heaviest mode's by this, in the logarithm, is left out.
NEGLIGIBLE = 7.0
# A linear step that ends within this share of the region's width has led to a known mode.
LEADS_BACK = 0.15
# A start that lies at this share of a known mode's Gaussian depth, or deeper, is less promising.
GAUSSIAN_SHARE, LESS_PROMISING = 0.8, 0.3
# Without residuals a climb costs more and a draw says less, so there are so many times more draws.
OPAQUE_DRAWS = 2


@dataclass(frozen=True, eq=False)
class Region:
    """Where chains would start: a distribution or a number for each parameter."""

    sources: list[Any]
    names: tuple[str, ...]

    @classmethod
    def of(cls, model: Any, prior: Prior) -> "Region":
        pairs = zip(model.prior.ref_pdf, prior.pdfs, strict=True)
        return cls(
            [f if isinstance(r, Real) and np.isnan(float(r)) else r for r, f in pairs], prior.names
        )

    def quantiles(self, level: float) -> Array:
        return np.array([s.ppf(level) if hasattr(s, "ppf") else s for s in self.sources], float)

    @property
    def widths(self) -> Array:
        return self.quantiles(0.84) - self.quantiles(0.16)

    def wider_than(self, sample: Array, prior: Prior) -> Array:
        return np.minimum(self.widths, prior.widths) > MUCH_WIDER * shortest_width(sample)

    def spans(self, wide: Array) -> dict[str, tuple[float, float]]:
        rows = zip(self.names, self.quantiles(0.01), self.quantiles(0.99), wide, strict=True)
        return {name: (float(low), float(high)) for name, low, high, is_wide in rows if is_wide}


@dataclass(frozen=True, eq=False)
class Known:
    """A peak that has been climbed, with a `frame` that whitens its posterior; `built` if heavy."""

    call: Call
    frame: Affine
    log_mass: float
    built: Built | None = None
    _drawn_in: dict[Call, bool] = field(default_factory=dict)

    @classmethod
    def around(cls, call: Call, sample: Array, prior: Prior, built: Built | None = None) -> "Known":
        frame, own = whitening(sample), whitening(prior.natural(sample))
        if prior.periods.any():
            frame = frame.wrapped(call.point - prior.periods / 2, prior.periods)
        return cls(call, frame, call.logpost - np.linalg.slogdet(own.matrix)[1], built)

    @property
    def cell(self) -> Affine:
        """The frame, with a handicap for its volume: else a wide mode would engulf a narrow one."""
        log_volume = -np.linalg.slogdet(self.frame.matrix)[1]
        # The constant, which all modes share, keeps the root real.
        handicap = np.sqrt(VOLUME_HANDICAP * (log_volume + 700 * len(self.frame.shift)))
        return self.frame.beside(Affine(np.zeros((len(self.frame.shift), 1)), np.array([handicap])))

    def holds(self, call: Call) -> bool:
        """Whether `call` lies on this peak."""
        edge = posterior_edge(len(call.point))
        if not (built := self.built) or not built.stage:
            return bool(np.square(self.frame(call.point)).sum() < 3 * edge)
        point, drop = built.prior.into_bounds(call.point[None]), self.call.logpost - call.logpost
        error = abs(built.target.height(point)[0] - call.logpost)
        covered = not built.stage.selector.outside(point)[0]
        return bool(covered and drop < 2 * edge and error < 1 + 0.2 * max(drop, 0))

    def accounts_for(self, call: Call) -> bool:
        """Whether `call` lies no higher than this peak's Gaussian would put it."""
        depth = 2 * (self.call.logpost - call.logpost)
        return bool(self.built and depth > GAUSSIAN_SHARE * np.square(self.frame(call.point)).sum())

    def draws_in(self, call: Call, widths: Array, waiting: Sequence[Call]) -> bool:
        """Whether the residuals at `call`, taken as linear, point back to this peak.

        The `waiting` calls are judged with it, since long data make each look costly.
        """
        if not (built := self.built) or not built.stage or built.levels.runs.names:
            return False
        terms, training = built.levels.direct.terms, built.stage.training
        if terms.opaque or call in self._drawn_in:
            return self._drawn_in.get(call, False)
        asked = [call, *(other for other in waiting if other not in self._drawn_in)]
        near = list(compress(training.calls, training.near))
        near, centre = near[-8 * len(widths) :], max(near, key=lambda c: c.logpost)
        own, rows = np.split(terms.rows([*near, *asked], centre)[0][:-1], [len(near)])
        points = built.prior.into_bounds(points_of([*near, *asked]))
        design, moves = np.split((points - centre.point) / widths, [len(near)])
        slopes = np.linalg.lstsq(np.column_stack([design, np.ones(len(near))]), own, rcond=None)[0][
            :-1
        ]
        # In a direction that the data leave free, any move is as good as another.
        matrix = slopes @ slopes.T + np.eye(len(widths))
        missed = np.linalg.solve(matrix, slopes @ (rows - moves @ slopes).T)
        self._drawn_in.update(zip(asked, np.abs(missed).max(axis=0) < LEADS_BACK, strict=True))
        return bool(self._drawn_in[call])


class Exploration:
    """Climbs from the `region` of the `first` mode.

    `climb` takes a start and a test that ends the climb, and gives None if no calls are left.
    `expand` builds the mode at a summit, given the frames of all modes with its own last,
    and any earlier build of it.
    """

    def __init__(
        self,
        first: Built,
        region: Region,
        climb: Callable[[Call, Callable[[Call], bool]], Summit | None],
        expand: Callable[[Summit, list[Affine], Built | None], Built],
        rng: np.random.Generator,
    ) -> None:
        self._calls, self._prior, self._region = first.ledger.calls, first.prior, region
        self._climb, self._expand, self._rng = climb, expand, rng
        assert first.stage is not None
        best = max(first.stage.training.calls, key=lambda call: call.logpost)
        self.peaks = [Known.around(best, first.draws, self._prior, first)]
        self.wide = region.wider_than(first.draws, self._prior)
        self._widths = np.maximum(region.widths, 8 * first.draws.std(axis=0))
        self._opaque = first.levels.direct.terms.opaque
        self._started: list[Call] = []
        self._waiting: list[Call] = []
        self.complete = True
        # The ends of the climbs that held too little mass to be built.
        self.light: list[tuple[Summit, Known]] = []

    @property
    def modes(self) -> list[Known]:
        return [peak for peak in self.peaks if peak.built]

    def run(self, starts: list[Call] | None = None) -> None:
        """Climb from the given `starts`, or else from new draws until they stop finding modes."""
        idle = 0
        for start in self._fresh_starts() if starts is None else starts:
            if self._is_known(start):
                continue
            self._started.append(start)
            if (summit := self._climb(start, self._is_known)) is None:
                self.complete = 2 * idle >= PATIENCE + PATIENCE_EACH * len(self.modes)
                return
            idle = 0 if self._is_new_mode(summit) else idle + 1
            if len(self.modes) == MOST_MODES:
                self.complete = False
                return
            if starts is None and idle >= PATIENCE + PATIENCE_EACH * len(self.modes):
                return

    def _is_known(self, call: Call) -> bool:
        return any(
            p.holds(call) or p.draws_in(call, self._widths, self._waiting) for p in self.peaks
        )

    def _fresh_starts(self) -> Iterator[Call]:
        """High calls far from earlier starts. Each new mode earns another round of draws."""
        calls, size, modes = self._calls, DRAWS + DRAWS_EACH * int(self.wide.sum()), 0
        size *= OPAQUE_DRAWS if self._opaque else 1
        while modes < len(self.modes):
            modes = len(self.modes)
            if calls.remaining < size:
                self.complete = False
                return
            drawn = calls(spread_over(self._region.sources, self._prior, size, self._rng))
            waiting = sorted((c for c in drawn if not c.failure), key=lambda call: -call.logpost)
            self._waiting = waiting
            while waiting:
                seen = points_of([*self._started, *(peak.call for peak in self.peaks)])
                offsets = (points_of(waiting)[:, None] - seen) / self._widths
                distances = np.linalg.norm(offsets, axis=2).min(axis=1)
                dull = [any(mode.accounts_for(call) for mode in self.modes) for call in waiting]
                promise = np.linspace(1, 0.4, len(waiting)) * np.where(dull, LESS_PROMISING, 1)
                yield waiting.pop(int(np.argmax(distances * promise)))

    def _is_new_mode(self, summit: Summit) -> bool:
        if self._is_known(summit.call):
            return False
        cloud = summit.cloud(summit.call.point, 50 * len(self._widths), self._rng)
        if len(cloud) < 3 * len(self._widths):
            return False
        guess = Known.around(summit.call, cloud, self._prior)
        if guess.log_mass < max(mode.log_mass for mode in self.modes) - NEGLIGIBLE:
            self.light.append((summit, guess))
            # Only a true peak can stand for the climbs that come near it.
            self.peaks += [guess] if summit.reached and not summit.flat.any() else []
            return False
        self.peaks.append(self._grown(summit, guess, self.modes))
        return True

    def depth_beyond(self, kept: Sequence[Built]) -> float:
        """The least Δχ² of a peak that is none of the `kept` modes, from the best of those."""
        held = [mode for mode in self.modes if mode.built in kept]
        ends = [*(mode.call for mode in self.modes), *(summit.call for summit, _ in self.light)]
        others = [
            call.loglikes.sum()
            for call in ends
            if not any(call is mode.call or mode.holds(call) for mode in held)
        ]
        best = max(mode.call.loglikes.sum() for mode in held)
        return float(2 * (best - max(others, default=-np.inf)))

    def contenders(self) -> list[Known]:
        """Light peaks that may hold the best fit or a part of a profile; built, if they can be."""
        found, margin = list[Known](), DEEPEST + posterior_edge(len(self._widths))
        for summit, guess in sorted(self.light, key=lambda pair: -pair[0].call.loglikes.sum()):
            built = [*self.modes, *found]
            best = max(peak.call.loglikes.sum() for peak in built)
            # A climb ends short of the posterior's peak, and the likelihood's lies higher still.
            is_high = 2 * (best - summit.call.loglikes.sum()) < margin
            is_high |= summit.call.logpost > max(peak.call.logpost for peak in built) - margin / 2
            if is_high and not any(peak.holds(summit.call) for peak in built):
                try:
                    found.append(self._grown(summit, guess, built))
                except DALIError as error:
                    log.debug("A light peak cannot be built: %s", error)
                    found.append(guess)
        return found

    def _grown(self, summit: Summit, guess: Known, neighbours: list[Known]) -> Known:
        """The peak at `summit`, built within the cell that its `neighbours` leave it."""
        others, built = [mode.cell for mode in neighbours], None
        for _ in range(1 + REGROWTHS):
            built = self._expand(summit, [*others, guess.cell], built)
            used, sample = Cells((*others, guess.cell)), built.draws
            guess = Known.around(built.ledger.calls.best, sample, built.prior, built)
            # A posterior that its cell has cut goes on into the larger cell that it has earned.
            moved = short_moves(sample, CROSSING / 2, self._rng)
            gained = Cells((*others, guess.cell))(moved) > used(moved)
            with np.errstate(invalid="ignore"):
                gained &= built.surrogate.loglike(moved) > built.surrogate.loglike(sample) - 3
            if gained.mean() < CUT_SHARE:
                break
        return guess
