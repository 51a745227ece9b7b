"""Choosing a fit's order, coordinates and ramps by leave-one-out error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.linalg import qr, solve_triangular

from cobaya_dali.arrays import Array
from cobaya_dali.core.blocks import triangle_of
from cobaya_dali.core.coverage import standardising, whitening
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.core.polynomial import Basis
from cobaya_dali.fit.ard import (
    Data,
    Evidence,
    LeaveOneOut,
    initial_penalty,
    leaving_out,
    likeliest_monomials,
)
from cobaya_dali.fit.box_cox import Charts
from cobaya_dali.fit.expansion import Advice, Fit, Memory
from cobaya_dali.fit.sigmoids import guess_ramp, tune_ramps

MAX_AUTO_ORDER = 8
# Monomials for a few hundred calls, and for the thousands of runs that a likelihood can have.
USUAL_MONOMIALS, MOST_MONOMIALS = 330, 2000
# A higher order must beat a lower one by this factor, since it extrapolates worse.
GAIN = 0.9
# A ramp is tried if it removes this share of the misfit, and kept for this gain.
MAX_RAMPS = 2
RAMP_SHARE = 0.3
RAMP_GAIN = 0.7
RAMP_MONOMIALS, RAMP_CALLS = 250, 500
# Calls for each variable before a ramp is sought anywhere, and before one is tried at an edge.
GUESS_CALLS, EDGE_CALLS = 10, 5
# The first slope of a ramp at an edge, in inverse standard deviations of the calls.
EDGE_SLOPE = 6.0
# Bends are compared on so many calls and monomials at most.
CHART_CALLS, CHART_MONOMIALS = 400, 130
# Trials of a penalty that is learnt anew, and of one that an earlier fit left.
COLD_EFFORT, WARM_EFFORT = 25, 10
# Log variances of linear and curved terms that can cancel to the width of a very thin ridge.
WEAK_PENALTY = 22.0


@dataclass(frozen=True, eq=False)
class _Trial:
    basis: Basis
    evidence: Evidence
    penalty: Array
    held_out: LeaveOneOut
    error: float


def best_fit(
    points: Array,
    weights: Array,
    rows: Array,
    advice: Advice,
    score: Callable[[LeaveOneOut], float] | None = None,
) -> Fit:
    """The fit of lowest `score`, by default its leave-one-out error in `rows`."""
    values = rows[:-1]
    if values.shape[1] > len(values):
        values = triangle_of(values.T).T
    u, sizes, _ = np.linalg.svd(values * weights[:, None], full_matrices=False)
    data = Data(points, weights, (u * sizes)[:, sizes >= 1e-7 * sizes[0]])

    def own_error(held_out: LeaveOneOut) -> float:
        misses = held_out.leftover(data.values) / np.maximum(held_out.slack, 1e-15)[:, None]
        return float(np.linalg.norm(misses) / np.sqrt(rows[:-1].size))

    return _Search(data, advice, score or own_error).run()


class _Search:
    def __init__(self, data: Data, advice: Advice, score: Callable[[LeaveOneOut], float]) -> None:
        self._whole, self._advice, self._score = data, advice, score
        self._calls, self._count = len(data.points), len(advice.columns)
        least = min(0.2, np.sort(data.weights)[::-1][: 3 * self._count].min())
        self._near = data.points[data.weights >= least]
        self._charts = Charts.of(self._near, advice.columns, advice.bendable & (not advice.order))
        memory = advice.memory
        self._penalties = dict(memory.penalties) if memory else {}
        self._orders = dict(memory.orders) if memory else {}
        self._tried = memory.ramps if memory else None
        self._use(memory.bends if memory else np.zeros(self._count, dtype=int))

    def _use(self, bends: Array) -> None:
        self._bends, self._chart = bends, self._charts.chart(bends)
        self._data = replace(self._whole, points=self._chart(self._whole.points))
        near = self._chart(self._near)
        self._frames = standardising(near), whitening(near)

    def run(self) -> Fit:
        if order := self._advice.order:
            return self._solved(self._over_orders([], [order]))
        best = self._over_orders([], self._orders_to_try(0))
        if best.error > self._advice.enough / 10 and self._calls > count_monomials(self._count, 1):
            best = self._rebent(best)
        latest, ramps = best, list[Affine]()
        while len(ramps) < MAX_RAMPS and best.error > self._advice.enough:
            if self._calls > RAMP_CALLS or not (ramps := self._one_more(ramps, latest)):
                break
            self._tried = reduce(Affine.beside, ramps).after(self._chart)
            latest = self._over_orders(ramps, self._orders_to_try(len(ramps)))
            if latest.error > RAMP_GAIN * best.error:
                break
            best = latest
        return self._solved(best)

    def _orders_to_try(self, ramps: int) -> list[int]:
        """From one below that of the earlier fit."""
        lowest = max(self._advice.lowest_order, 2 if ramps else 1, self._orders.get(ramps, 0) - 1)
        return list(range(lowest, MAX_AUTO_ORDER + 1))

    def _rebent(self, present: _Trial) -> _Trial:
        """The fit under other bends, if the evidence and the leave-one-out error prefer them."""
        before, count = self._bends, self._count
        rows = slice(None, None, -(-self._calls // CHART_CALLS))
        points, weights, values = (
            part[rows] for part in (self._whole.points, self._whole.weights, self._whole.values)
        )
        principal = np.count_nonzero(present.basis.frame.matrix) > count
        order = max(present.basis.order, 2)
        model = self._basis(present.basis.frame, [], order, present.penalty, CHART_MONOMIALS)
        traits = None

        def cost(bends: Array) -> float:
            nonlocal traits
            chart = self._charts.chart(bends)
            frame = (whitening if principal else standardising)(chart(self._near))
            data = Data(chart(points), weights, values)
            evidence = Evidence(replace(model, frame=frame), data, traits)
            traits = evidence.traits
            return evidence.value(present.penalty)

        bends = self._charts.improved(before, cost)
        if (bends == before).all():
            return present
        kept = dict(self._penalties), dict(self._orders)
        self._use(bends)
        if (trial := self._over_orders([], self._orders_to_try(0))).error < present.error:
            return trial
        self._use(before)
        self._penalties, self._orders = kept
        return present

    def _one_more(self, ramps: list[Affine], present: _Trial) -> list[Affine]:
        """The tuned `ramps` and one more, or none if no further ramp promises a gain."""
        variables, (standard, white) = self._count + len(ramps) + 1, self._frames
        sizes = {k: count_monomials(variables, k) for k in (2, 3, 4)}
        if sizes[2] > RAMP_MONOMIALS:
            return []
        starts = [[*ramps, ramp] for ramp in self._guesses(present, first=not ramps)]
        earlier = self._advice.memory and self._advice.memory.ramps
        if earlier and len(earlier.shift) > len(ramps):
            arguments = self._linear(earlier(self._whole.points)[:, len(ramps) :][:, :1])
            starts.append([*ramps, *arguments])
        order = max(
            k for k, n in sizes.items() if k == 2 or n <= min(RAMP_MONOMIALS, 3 * self._calls)
        )
        bases = [Basis(reduce(Affine.beside, s, standard), order, len(s)) for s in starts]
        if not bases:
            return []
        return _columns(tune_ramps(bases, self._data, white, 1 / np.diag(standard.matrix)))

    def _guesses(self, present: _Trial, *, first: bool) -> list[Affine]:
        """Ramps at the prior's edges; and, given enough calls, where the `present` fit is worst."""
        found, edges, white = list[Affine](), self._advice.edges, self._frames[1]
        if first and edges is not None and self._calls >= EDGE_CALLS * (self._count + 1):
            spread = edges[self._whole.weights >= np.median(self._whole.weights)].std(axis=0)
            found += self._linear(EDGE_SLOPE * edges / spread)[:MAX_RAMPS]
        if self._calls >= GUESS_CALLS * (self._count + 1):
            leftover = present.held_out.leftover(np.eye(self._calls))
            guesses = [guess_ramp(white, self._data, leftover, tilted) for tilted in (False, True)]
            found += [ramp for ramp, share in guesses if share > RAMP_SHARE]
        return found

    def _linear(self, arguments: Array) -> list[Affine]:
        """For each column of `arguments` at the calls, the nearest linear function in the chart."""
        white, weights = self._frames[1], self._data.weights[:, None]
        design = np.column_stack([white(self._data.points), np.ones(self._calls)])
        slopes = np.linalg.lstsq(design * weights, arguments * weights, rcond=None)[0]
        return _columns(Affine(slopes[:-1], slopes[-1]).after(white))

    def _over_orders(self, ramps: list[Affine], orders: list[int]) -> _Trial:
        """Raise the order in both frames, until two orders in a row bring nothing."""
        advice, keys = self._advice, [(len(ramps), axes) for axes in (0, 1)]
        effort = WARM_EFFORT if keys[1] in self._penalties else COLD_EFFORT
        start = initial_penalty(self._count + len(ramps))
        penalties = [self._penalties.get(key, start) for key in keys]
        if advice.stuck:
            start[:2], penalties, effort = WEAK_PENALTY, [start, start], COLD_EFFORT
        most = int(np.clip(self._calls // 3, min(3 * self._calls, USUAL_MONOMIALS), MOST_MONOMIALS))
        best: _Trial | None = None
        for order in orders:
            gain = GAIN * (0.8**advice.false_modes if order > 4 else 1)
            bar = gain * best.error if best else np.inf
            for axes, frame in enumerate(self._frames[: min(order, self._count, 2)]):
                basis = self._basis(frame, ramps, order, penalties[axes], most)
                evidence = Evidence(basis, self._data)
                penalties[axes] = evidence.learn(penalties[axes], effort)
                held_out = evidence.leave_one_out(penalties[axes])
                if (error := self._score(held_out)) < bar or best is None:
                    best = _Trial(basis, evidence, penalties[axes], held_out, bar := error)
            assert best is not None
            if best.basis.order == order > 1:
                self._penalties |= dict(zip(keys, penalties, strict=True))
            patience = 1 if self._calls > RAMP_CALLS else 2
            if order - best.basis.order == patience or best.error < advice.enough / 10:
                break
        assert best is not None
        self._orders[len(ramps)] = best.basis.order
        return best

    def _basis(
        self, frame: Affine, ramps: list[Affine], order: int, penalty: Array, most: int
    ) -> Basis:
        variables, kept = self._count + len(ramps), None
        if not self._advice.order and order > 2 and count_monomials(variables, order) > most:
            most = max(most, 3 * count_monomials(variables, 2) // 2)
            kept = likeliest_monomials(variables, order, penalty, most)
        return Basis(reduce(Affine.beside, ramps, frame), order, len(ramps), kept)

    def _solved(self, trial: _Trial) -> Fit:
        """By a QR factorisation, which keeps the digits that the normal equations lose."""
        evidence, weights = trial.evidence, self._data.weights
        ridge = np.diag(np.exp(-evidence.log_variances(trial.penalty)[0] / 2))
        q, r = qr(np.vstack([evidence.design, ridge]), mode="economic", check_finite=False)
        q = q[: len(weights)]
        spread = solve_triangular(r, np.eye(len(r))) / evidence.norms[:, None]
        basis = replace(trial.basis, frame=trial.basis.frame.after(self._chart))
        memory = Memory(self._tried, self._bends, self._penalties, self._orders)
        solve, advice = spread @ q.T * weights, replace(self._advice, memory=memory)
        return Fit(basis, solve, leaving_out(q, weights), spread, self._chart, trial.basis, advice)


def _columns(frame: Affine) -> list[Affine]:
    return [Affine(frame.matrix[:, [j]], frame.shift[[j]]) for j in range(len(frame.shift))]
