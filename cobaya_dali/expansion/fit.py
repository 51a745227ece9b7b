"""Weighted polynomial fits, whose order and coordinates are chosen by leave-one-out error."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import solve_triangular

from cobaya_dali.arrays import Array
from cobaya_dali.core.blocks import triangle_of
from cobaya_dali.core.coverage import standardising, whitening
from cobaya_dali.core.limits import MAX_MONOMIALS, count_monomials
from cobaya_dali.core.polynomial import Affine, Basis
from cobaya_dali.expansion.penalty import Data, Evidence, initial_penalty, tune_ramps
from cobaya_dali.expansion.ramps import guess_ramp

MAX_AUTO_ORDER = 8
MAX_AUTO_MONOMIALS = 800
# A higher order must beat a lower one by this factor, since it extrapolates worse.
GAIN = 0.9
# A ramp is tried if it removes this share of the misfit, and kept for this gain.
MAX_RAMPS = 2
RAMP_SHARE = 0.3
RAMP_GAIN = 0.7
RAMP_MONOMIALS = 250
# An error that is not worth a ramp; a tenth of it is not worth another order.
GOOD_ENOUGH = 0.02


@dataclass(frozen=True, eq=False)
class Fit:
    """Linear maps from the values at N calls, in the layout of `Rows.whole`.

    `solve` (m, N) gives the coefficients and `leave_one_out` (N, N) each call's prediction from
    the others. `spread` (m, m) is a root of the coefficients' covariance.
    """

    basis: Basis
    solve: Array
    leave_one_out: Array | None = None
    spread: Array | None = None

    def coefficients(self, rows: Array) -> Array:
        coefficients = self.solve @ rows[:-1]
        coefficients[-1] += rows[-1]
        return coefficients

    def held_out(self, rows: Array) -> Array:
        assert self.leave_one_out is not None
        return self.leave_one_out @ rows[:-1] + rows[-1]


@dataclass(frozen=True, eq=False)
class Advice:
    """What a fit is told besides its data.

    `order` is the user's, and rules out ramps. `earlier` is the last fit, whose ramps are tried
    again. Each of the `false_modes` that fits grew beyond the calls, where a leave-one-out
    error is blind, raises the bar for a high order.
    """

    order: int | None = None
    earlier: Basis | None = None
    false_modes: int = 0


@dataclass(frozen=True, eq=False)
class _Trial:
    fit: Fit
    error: float
    hat: Array


def best_fit(
    points: Array,
    weights: Array,
    rows: Array,
    advice: Advice,
    score: Callable[[Fit], float] | None = None,
) -> Fit:
    """The fit of lowest `score`, by default its leave-one-out error in `rows`."""

    def own_error(fit: Fit) -> float:
        errors = (fit.held_out(rows) - rows[:-1] - rows[-1]) * weights[:, None]
        return float(np.sqrt(np.square(errors).mean()))

    values = rows[:-1] * weights[:, None]
    if values.shape[1] > len(values):
        values = triangle_of(values.T).T
    u, sizes, _ = np.linalg.svd(values, full_matrices=False)
    data = Data(points, weights, (u * sizes)[:, sizes >= 1e-7 * sizes[0]])
    return _Search(data, advice, score or own_error).run()


class _Search:
    def __init__(self, data: Data, advice: Advice, score: Callable[[Fit], float]) -> None:
        self._data, self._advice, self._score = data, advice, score
        self._calls, self._count = data.points.shape
        least = min(0.2, np.sort(data.weights)[::-1][: 3 * self._count].min())
        near = data.points[data.weights >= least]
        self._standard, self._white = standardising(near), whitening(near)

    def run(self) -> Fit:
        if self._advice.order:
            return self._over_orders([], [self._advice.order]).fit
        best = latest = self._over_orders([], self._orders(0))
        ramps: list[Affine] = []
        while len(ramps) < MAX_RAMPS and best.error > GOOD_ENOUGH:
            if self._calls < 10 * (self._count + 1) or not (ramps := self._one_more(ramps, latest)):
                break
            latest = self._over_orders(ramps, self._orders(len(ramps))[1:])
            if latest.error > RAMP_GAIN * best.error:
                break
            best = latest
        return best.fit

    def _orders(self, ramps: int, most: int = MAX_AUTO_MONOMIALS) -> list[int]:
        sizes = {k: count_monomials(self._count + ramps, k) for k in range(1, MAX_AUTO_ORDER + 1)}
        limit = min(most, 3 * self._calls)
        return [k for k, size in sizes.items() if size <= (MAX_MONOMIALS if k <= 2 else limit)]

    def _one_more(self, ramps: list[Affine], present: _Trial) -> list[Affine]:
        """The tuned `ramps` and one more, or none if no further ramp promises a gain."""
        if count_monomials(self._count + len(ramps) + 1, 2) > RAMP_MONOMIALS:
            return []
        guesses = [
            guess_ramp(self._white, self._data, present.hat, tilted) for tilted in (False, True)
        ]
        starts = [[*ramps, ramp] for ramp, share in guesses if share > RAMP_SHARE]
        earlier = self._advice.earlier
        if earlier and earlier.ramps > len(ramps):
            starts.append(_columns(earlier.frame)[self._count :][: len(ramps) + 1])
        order = min(self._orders(len(ramps) + 1, RAMP_MONOMIALS)[-1], 4)
        sizes = 1 / np.diag(self._standard.matrix)
        tuned = [
            tune_ramps(_basis(self._standard, start, order), self._data, self._white, sizes)
            for start in starts
        ]
        return _columns(min(tuned, key=lambda pair: pair[1])[0]) if tuned else []

    def _over_orders(self, ramps: list[Affine], orders: list[int]) -> _Trial:
        """Raise the order in both frames, until two orders in a row bring nothing."""
        penalties = [initial_penalty(self._count + len(ramps))] * 2
        trials: list[_Trial] = []
        for order in orders:
            gain = GAIN * (0.8**self._advice.false_modes if order > 4 else 1)
            bar = gain * trials[-1].error if trials else np.inf
            for index, frame in enumerate((self._standard, self._white)[: min(order, 2)]):
                basis = _basis(frame, ramps, order)
                evidence = Evidence(basis, self._data)
                penalties[index] = evidence.learn(penalties[index])
                fit, hat = _solved(basis, evidence, penalties[index], self._data.weights)
                if (error := self._score(fit)) < bar or not trials:
                    trials.append(_Trial(fit, bar := error, hat))
            if order - trials[-1].fit.basis.order == 2 or trials[-1].error < GOOD_ENOUGH / 10:
                break
        return trials[-1]


def _basis(frame: Affine, ramps: list[Affine], order: int) -> Basis:
    return Basis(reduce(Affine.beside, ramps, frame), order, len(ramps))


def _columns(frame: Affine) -> list[Affine]:
    return [Affine(frame.matrix[:, [j]], frame.shift[[j]]) for j in range(len(frame.shift))]


def _solved(basis: Basis, evidence: Evidence, penalty: Array, weights: Array) -> tuple[Fit, Array]:
    """The fit under a penalty, and its hat matrix."""
    ridge = np.diag(np.exp(-evidence.log_variances(penalty)[0] / 2))
    q, r = np.linalg.qr(np.vstack([evidence.design, ridge]))
    q = q[: len(weights)]
    spread = solve_triangular(r, np.eye(len(r))) / evidence.norms[:, None]
    hat = q @ q.T
    leverage = np.diag(hat)
    others = (
        (hat - np.diag(leverage)) * weights / (weights * np.maximum(1 - leverage, 1e-14))[:, None]
    )
    return Fit(basis, spread @ q.T * weights, others, spread), hat
