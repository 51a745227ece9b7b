"""The way to the posterior's peak: a trust region on a quadratic model of all nearby calls.

No call is a finite difference. Each one joins the model, a failed step too, and the later fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import eigh

from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.evaluate.cache import Call, Calls, points_of
from cobaya_dali.optimize.local_regression import Local
from cobaya_dali.optimize.quadratic import Guide
from cobaya_dali.taylor.steps import allowed_offset, largest_scales, neighbours

# The climb ends where a step promises less than this in χ², plus so much for each parameter.
CLOSE, CLOSE_PER_PARAMETER, THOROUGH = 1.0, 0.5, 10.0
# Slopes are known well enough once their error is below this share of them, in each direction.
SURE_ENOUGH = 0.5
# A probe should change χ² by about 1. One that is off by more than these factors is made again.
FAINTEST, STRONGEST = 1e-3, 3e3
# The first step is at most this share of the prior's width.
FIRST_REACH = 0.3
MOST_FAILURES, MOST_RESCALINGS = 12, 6


Stop = Callable[[Call], bool]


def never(call: Call) -> bool:
    return False


def is_close(promised: float, dimension: int) -> bool:
    return promised < CLOSE + CLOSE_PER_PARAMETER * dimension


class Surface(Protocol):
    """What is climbed, apart from the prior and a cheap background."""

    # Whether some likelihood shows nothing but its χ², whose curvature must then be probed.
    opaque: bool

    def rows(self, calls: Sequence[Call], centre: Call) -> tuple[Array, Array]:
        """Residuals as in `Rows.whole`, about `centre`; and the change of all other χ²."""


@dataclass(frozen=True, eq=False)
class Summit:
    """The best `call`, the steps that change χ² by about 1 there, and a model of the posterior.

    `logpost` repeats with any period. `flat` marks the parameters that changed nothing, and
    `cloud` is that of `Guide`.
    """

    call: Call
    scales: Array
    logpost: Density
    flat: Array
    cloud: Callable[[Array, int, np.random.Generator], Array]
    reached: bool = True


class Climb:
    """Moves the parameters `columns`, within the prior and any `box`: a centre and half-widths.

    `background` is the log-prior and whatever else is known without a call. `scales` are a guess
    of the steps that change χ² by 1. Where calls are cheap, a `thorough` climb goes nearer.
    A periodic parameter has no bounds here: each model sees the period about its own call.
    """

    def __init__(
        self,
        calls: Calls,
        surface: Surface,
        background: Density,
        columns: Array,
        scales: Array,
        *,
        box: tuple[Array, Array] | None = None,
        thorough: bool = False,
    ) -> None:
        self._calls, self._prior, self._surface = calls, calls.prior, surface
        self._background: Density = lambda points: background(calls.prior.into_bounds(points))
        self._columns, self._box = columns, box
        self._caps = largest_scales(calls.prior)
        self._scales = np.minimum(scales, self._caps)
        self._strictness = THOROUGH if thorough else 1.0
        self._flat = np.ones(len(scales), dtype=bool)

    def probed(self, start: Call, steps: Array, extra: Array | None = None) -> Summit:
        """A first model about `start`, from calls along the rows of `steps`, and `extra` ones."""
        calls = self._calls
        waiting, sizes = np.arange(len(steps)), np.zeros(len(steps))
        steps = steps.copy()
        for _ in range(4):
            answers = neighbours(
                calls, start, steps[waiting], both=self._surface.opaque, extra=extra
            )
            extra = None
            sizes[waiting] = self._sizes(start, answers, len(waiting))
            room = np.abs(steps / self._caps).max(axis=1)
            again = (sizes > STRONGEST * 100) | ((sizes < FAINTEST) & (room < 0.99))
            if not again.any() or calls.remaining < 4 * again.sum() + 12:
                break
            factors = np.clip(2 / np.maximum(sizes, 1e-300), 1e-3, 100)
            waiting = np.flatnonzero(again)
            steps[waiting] *= np.minimum(factors, 1 / room)[waiting, None]
        lengths = np.abs(steps / np.clip(sizes, 1e-300, 1e300)[:, None])
        lengths = np.where(lengths > 0, lengths, np.inf).min(axis=0)
        known = np.isfinite(lengths) & np.isfinite(sizes).all()
        self._scales = np.minimum(np.where(known, lengths, self._scales), self._caps)
        self._flat = np.abs(steps[sizes < FAINTEST]).sum(axis=0) > 0
        return self.around(start)

    def around(self, here: Call) -> Summit:
        """The model about `here`, from the calls that there are."""
        for _ in range(MOST_RESCALINGS):
            guide = self.guide(here)
            if np.abs(np.log(self._scales / guide.scales)).max() < 1:
                break
        return self._summit(guide, True)

    def _summit(self, guide: Guide, reached: bool) -> Summit:
        def logpost(points: Array) -> Array:
            return guide.logpost(self._prior.nearest_to(guide.here.point, points))

        flat = guide.flat & self._flat
        return Summit(guide.here, self._scales, logpost, flat, guide.cloud, reached)

    def _sizes(self, start: Call, answers: list[Call], count: int) -> Array:
        """How many steps of Δχ² = 1 each of `count` probes is long; infinite where it failed."""
        good = [call for call in answers if not call.failure]
        rows, chi2 = self._surface.rows([start, *good], start)
        squares = dict(zip(good, np.square(rows[1:-1]).sum(axis=1), strict=True))
        changes = dict(zip(good, chi2[1:], strict=True))
        sizes = np.empty(count)
        for index in range(count):
            own = [call for call in answers[index::count] if not call.failure]
            others = [changes[call] for call in own]
            # The mean of two sides is free of the slope, which counts only where it is all.
            opaque = max(abs(np.mean(others)), np.abs(others).max() / 100) if own else np.inf
            sizes[index] = np.sqrt(max((squares[call] for call in own), default=0) + opaque)
        return sizes

    def climbed(
        self, start: Call, reserve: float, batch: int, rng: np.random.Generator, stop: Stop = never
    ) -> Summit:
        """Climb until the peak is near, `reserve` calls are left, or a call says `stop`.

        Each round is filled up to `batch` calls with points around its step.
        """
        calls, count = self._calls, len(self._columns)
        here, reach, failures, probes = start, np.inf, 0, 0
        while True:
            guide = self.guide(here)
            reach = min(reach, 1e12)
            point, promised, length = guide.step(reach, FIRST_REACH if reach == 1e12 else 1.0)
            doubtful = self._doubtful(guide, here) if probes < 2 * count else []
            near = is_close(self._strictness * promised, count)
            # A short reach promises little, however far the peak is.
            free = guide.step(1e12, 1.0)[1] if near else promised
            arrived = near and is_close(self._strictness * free / 2, count)
            reached = (arrived and not doubtful) or failures >= MOST_FAILURES
            if reached or calls.remaining <= reserve + 1 or stop(here):
                return self._summit(guide, reached)
            points = [] if arrived else [point]
            if arrived or failures > 1:
                points += doubtful[: count if arrived else 1]
                probes += len(points) - (not arrived)
            known = len(calls.all)
            wanted = np.vstack([points, guide.cloud(point, batch - len(points), rng)])
            answers = calls(wanted[: int(min(calls.remaining - reserve, len(wanted)))])
            if not arrived:
                ratio = 2 * (answers[0].logpost - here.logpost) / max(promised, 1e-300)
                failures = 0 if ratio > 0.1 and not near else failures + 1
                if ratio > 0.6:
                    reach = max(2.5 * length, min(reach, 5 * length))
                else:
                    reach = length * (1.2 if ratio > 0.25 else 0.75 if failures < 2 else 0.5)
            failures += len(calls.all) == known
            best = max(answers, key=lambda call: call.logpost)
            if best.logpost > here.logpost:
                probes = 0 if 2 * (best.logpost - here.logpost) > 2 * count else probes
                here = best

    def guide(self, here: Call) -> Guide:
        """The model about `here`. It also brings the scales up to date."""
        columns, scales = self._columns, self._scales
        answered = [call for call in self._calls.answered if call is not here]
        points = self._prior.nearest_to(here.point, points_of(answered).reshape(-1, len(scales)))
        moves = ((points - here.point) / scales)[:, columns]
        most = 2 * count_monomials(len(columns), 2) + 4
        nearest = np.argsort(np.square(moves).sum(axis=1), kind="stable")[:most]
        rows, chi2 = self._surface.rows([here, *(answered[i] for i in nearest)], here)
        moves = np.vstack([np.zeros(len(columns)), moves[nearest]])
        residuals = Local.fitted(moves, rows[:-1]) if rows.shape[1] else None
        opaque = Local.fitted(moves, chi2[:, None], chi2=True) if self._surface.opaque else None
        guide = Guide(
            here,
            scales,
            columns,
            rows[-1],
            residuals,
            opaque,
            self._background,
            self._bounds(here.point),
            self._caps,
        )
        self._scales = np.minimum(scales / np.clip(guide.steepness, 0.2, 5), self._caps)
        return guide

    def _bounds(self, point: Array) -> tuple[Array, Array]:
        lower, upper = self._prior.bounds_about(point)
        if self._box is None:
            return lower, upper
        centre, room = self._prior.nearest_to(point, self._box[0]), self._box[1]
        return np.maximum(centre - room, lower), np.minimum(centre + room, upper)

    def _doubtful(self, guide: Guide, here: Call) -> list[Array]:
        """Points along the directions in which the slopes are least known, the worst first."""
        doubt, known, length = guide.doubts()
        ratios, directions = eigh(doubt, known)
        points = []
        for direction in directions.T[ratios > SURE_ENOUGH**2][::-1]:
            sigma = float(np.linalg.norm(direction))
            # Long enough to stand out from noise, and short enough to show the slope alone.
            size = np.clip(0.2 * length / sigma, min(2.0, sigma), 2 * sigma)
            offset = np.zeros(len(here.point))
            offset[self._columns] = direction / sigma * size * guide.scales[self._columns]
            offset *= 1 if guide.pull @ (offset / guide.scales) >= 0 else -1
            points.append(here.point + allowed_offset(self._prior, here.point, offset))
        return points
