"""Choosing a fit's order, coordinates and sigmoids by leave-one-out error."""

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
    LeaveOneOut,
    MarginalLikelihood,
    Weighted,
    initial_penalty,
    leaving_out,
    likeliest_monomials,
)
from cobaya_dali.fit.box_cox import BoxCox
from cobaya_dali.fit.expansion import FitOptions, Regression, WarmStart
from cobaya_dali.fit.sigmoids import guess_sigmoid, tune_sigmoids
from cobaya_dali.progress import fired
from cobaya_dali.tuning import Selection


@dataclass(frozen=True, eq=False)
class _Trial:
    basis: Basis
    evidence: MarginalLikelihood
    penalty: Array
    held_out: LeaveOneOut
    error: float


def best_regression(
    points: Array,
    weights: Array,
    rows: Array,
    options: FitOptions,
    score: Callable[[LeaveOneOut], float] | None = None,
) -> Regression:
    """The regression of the anchored `rows` (N + 1, n) at `points` (N, p) with the lowest `score`.

    By default that is its r.m.s. leave-one-out error. The choice is greedy: first the order and
    the axes, then Box-Cox transforms, then sigmoids.
    """
    data = Weighted(points, weights, _components(rows[:-1] * weights[:, None]))

    def own_error(held_out: LeaveOneOut) -> float:
        misses = held_out.leftover(data.values) / np.maximum(held_out.unexplained, 1e-15)[:, None]
        return float(np.linalg.norm(misses) / np.sqrt(rows[:-1].size))

    return _Search(data, options, score or own_error).run()


def _components(values: Array) -> Array:
    """Few columns whose sums of squares, after any linear map of the rows, are those of `values`.

    That holds to a few percent for random mixes of the weakest (Johnson & Lindenstrauss 1984).
    """
    if values.shape[1] > len(values):
        values = triangle_of(values.T).T
    u, sizes, _ = np.linalg.svd(values, full_matrices=False)
    scores = (u * sizes)[:, sizes >= 1e-7 * sizes[0]]
    if scores.shape[1] <= Selection.COMPONENTS + Selection.MIXES:
        return scores
    strong, weak = np.hsplit(scores, [Selection.COMPONENTS])
    signs = np.random.default_rng(0).choice([-1, 1], (weak.shape[1], Selection.MIXES))
    return np.hstack([strong, weak @ signs / np.sqrt(Selection.MIXES)])


class _Search:
    def __init__(
        self, data: Weighted, options: FitOptions, score: Callable[[LeaveOneOut], float]
    ) -> None:
        self._whole, self._options, self._score = data, options, score
        self._calls, self._count = len(data.points), len(options.columns)
        least = min(0.2, np.sort(data.weights)[::-1][: 3 * self._count].min())
        self._near = data.points[data.weights >= least]
        self._box_cox = BoxCox.of(
            self._near, options.columns, options.one_signed & (not options.order)
        )
        warm = options.warm
        self._penalties = dict(warm.penalties) if warm else {}
        self._orders = dict(warm.orders) if warm else {}
        self._tried = warm.sigmoids if warm else None
        self._use(warm.transforms if warm else np.zeros(self._count, dtype=int))

    def _use(self, transforms: Array) -> None:
        self._transforms, self._transform = transforms, self._box_cox.variables(transforms)
        self._data = replace(self._whole, points=self._transform(self._whole.points))
        near = self._transform(self._near)
        self._frames = standardising(near), whitening(near)

    def run(self) -> Regression:
        if order := self._options.order:
            return self._solved(self._over_orders([], [order]))
        best = self._over_orders([], self._orders_to_try(0))
        if best.error > self._options.enough / 10 and self._calls > count_monomials(self._count, 1):
            best = self._retransformed(best)
        latest, sigmoids = best, list[Affine]()
        while len(sigmoids) < Selection.MAX_SIGMOIDS and best.error > self._options.enough:
            if self._calls > Selection.SIGMOID_CALLS or not (
                sigmoids := self._one_more(sigmoids, latest)
            ):
                break
            self._tried = reduce(Affine.beside, sigmoids).after(self._transform)
            latest = self._over_orders(sigmoids, self._orders_to_try(len(sigmoids)))
            if latest.error > Selection.SIGMOID_GAIN * best.error:
                break
            fired(
                "sigmoid", "One more lowers the error from %.3g to %.3g.", best.error, latest.error
            )
            best = latest
        return self._solved(best)

    def _orders_to_try(self, sigmoids: int) -> list[int]:
        """From one below that of the earlier fit."""
        lowest = max(
            self._options.lowest_order, 2 if sigmoids else 1, self._orders.get(sigmoids, 0) - 1
        )
        return list(range(lowest, Selection.MAX_AUTO_ORDER + 1))

    def _retransformed(self, present: _Trial) -> _Trial:
        """The fit under other transforms, if both the evidence and cross-validation prefer them."""
        before, count = self._transforms, self._count
        rows = slice(None, None, -(-self._calls // Selection.TRANSFORM_CALLS))
        points, weights, values = (
            part[rows] for part in (self._whole.points, self._whole.weights, self._whole.values)
        )
        principal = np.count_nonzero(present.basis.frame.matrix) > count
        order = max(present.basis.order, 2)
        model = self._basis(
            present.basis.frame, [], order, present.penalty, Selection.TRANSFORM_MONOMIALS
        )
        traits = None

        def cost(transforms: Array) -> float:
            nonlocal traits
            transform = self._box_cox.variables(transforms)
            frame = (whitening if principal else standardising)(transform(self._near))
            data = Weighted(transform(points), weights, values)
            evidence = MarginalLikelihood(replace(model, frame=frame), data, traits)
            traits = evidence.traits
            return evidence.solve(present.penalty).cost

        transforms = self._box_cox.improved(before, cost)
        if (transforms == before).all():
            return present
        kept = dict(self._penalties), dict(self._orders)
        self._use(transforms)
        if (trial := self._over_orders([], self._orders_to_try(0))).error < present.error:
            fired("box-cox", "They lower the error from %.3g to %.3g.", present.error, trial.error)
            return trial
        self._use(before)
        self._penalties, self._orders = kept
        return present

    def _one_more(self, sigmoids: list[Affine], present: _Trial) -> list[Affine]:
        """The tuned `sigmoids` and one more, or none if no further sigmoid promises a gain."""
        variables, (standard, white) = self._count + len(sigmoids) + 1, self._frames
        sizes = {k: count_monomials(variables, k) for k in (2, 3, 4)}
        if sizes[2] > Selection.SIGMOID_MONOMIALS:
            return []
        starts = [[*sigmoids, sigmoid] for sigmoid in self._guesses(present, first=not sigmoids)]
        earlier = self._options.warm and self._options.warm.sigmoids
        if earlier and len(earlier.shift) > len(sigmoids):
            arguments = self._linear(earlier(self._whole.points)[:, len(sigmoids) :][:, :1])
            starts.append([*sigmoids, *arguments])
        order = max(
            k
            for k, n in sizes.items()
            if k == 2 or n <= min(Selection.SIGMOID_MONOMIALS, 3 * self._calls)
        )
        bases = [Basis(reduce(Affine.beside, s, standard), order, len(s)) for s in starts]
        if not bases:
            return []
        return _columns(tune_sigmoids(bases, self._data, white, 1 / np.diag(standard.matrix)))

    def _guesses(self, present: _Trial, *, first: bool) -> list[Affine]:
        """At the prior's edges; and, given enough calls, where the `present` fit is worst."""
        found, edges, white = list[Affine](), self._options.edges, self._frames[1]
        if first and edges is not None and self._calls >= Selection.EDGE_CALLS * (self._count + 1):
            spread = edges[self._whole.weights >= np.median(self._whole.weights)].std(axis=0)
            found += self._linear(Selection.EDGE_SLOPE * edges / spread)[: Selection.MAX_SIGMOIDS]
            fired("edge sigmoid", "One is tried along the end of an external prior.")
        if self._calls >= Selection.GUESS_CALLS * (self._count + 1):
            leftover = present.held_out.leftover(np.eye(self._calls))
            guesses = [
                guess_sigmoid(white, self._data, leftover, tilted) for tilted in (False, True)
            ]
            found += [sigmoid for sigmoid, share in guesses if share > Selection.SIGMOID_SHARE]
        return found

    def _linear(self, arguments: Array) -> list[Affine]:
        """The nearest linear function of the variables to each column of `arguments` (N, k)."""
        white, weights = self._frames[1], self._data.weights[:, None]
        design = np.column_stack([white(self._data.points), np.ones(self._calls)])
        slopes = np.linalg.lstsq(design * weights, arguments * weights, rcond=None)[0]
        return _columns(Affine(slopes[:-1], slopes[-1]).after(white))

    def _over_orders(self, sigmoids: list[Affine], orders: list[int]) -> _Trial:
        """Raise the order in both frames, until two orders in a row bring nothing."""
        keys = [(len(sigmoids), axes) for axes in (0, 1)]
        effort = Selection.WARM_EFFORT if keys[1] in self._penalties else Selection.COLD_EFFORT
        start = initial_penalty(self._count + len(sigmoids))
        penalties = [self._penalties.get(key, start) for key in keys]
        most = int(
            np.clip(
                self._calls // 3,
                min(3 * self._calls, Selection.USUAL_MONOMIALS),
                Selection.MOST_MONOMIALS,
            )
        )
        best: _Trial | None = None
        for order in orders:
            bar = Selection.ORDER_GAIN * best.error if best else np.inf
            for axes, frame in enumerate(self._frames[: min(order, self._count, 2)]):
                basis = self._basis(frame, sigmoids, order, penalties[axes], most)
                evidence = MarginalLikelihood(basis, self._data)
                penalties[axes] = evidence.learn(penalties[axes], effort)
                held_out = evidence.solve(penalties[axes]).leave_one_out(self._data.weights)
                if (error := self._score(held_out)) < bar or best is None:
                    best = _Trial(basis, evidence, penalties[axes], held_out, bar := error)
            assert best is not None
            if best.basis.order == order > 1:
                self._penalties |= dict(zip(keys, penalties, strict=True))
            patience = 1 if self._calls > Selection.SIGMOID_CALLS else 2
            if order - best.basis.order == patience or best.error < self._options.enough / 10:
                break
        assert best is not None
        self._orders[len(sigmoids)] = best.basis.order
        return best

    def _basis(
        self, frame: Affine, sigmoids: list[Affine], order: int, penalty: Array, most: int
    ) -> Basis:
        variables, kept = self._count + len(sigmoids), None
        if not self._options.order and order > 2 and count_monomials(variables, order) > most:
            most = max(most, 3 * count_monomials(variables, 2) // 2)
            kept = likeliest_monomials(variables, order, penalty, most)
        return Basis(reduce(Affine.beside, sigmoids, frame), order, len(sigmoids), kept)

    def _solved(self, trial: _Trial) -> Regression:
        """By a QR factorisation, which keeps the digits that the normal equations lose."""
        evidence, weights = trial.evidence, self._data.weights
        ridge = np.diag(np.exp(-evidence.log_variances(trial.penalty)[0] / 2))
        q, r = qr(np.vstack([evidence.design, ridge]), mode="economic", check_finite=False)
        q = q[: len(weights)]
        spread = solve_triangular(r, np.eye(len(r))) / evidence.norms[:, None]
        basis = replace(trial.basis, frame=trial.basis.frame.after(self._transform))
        warm = WarmStart(self._tried, self._transforms, self._penalties, self._orders)
        solve, options = spread @ q.T * weights, replace(self._options, warm=warm)
        return Regression(
            basis, solve, leaving_out(q, weights), spread, self._transform, trial.basis, options
        )


def _columns(frame: Affine) -> list[Affine]:
    return [Affine(frame.matrix[:, [j]], frame.shift[[j]]) for j in range(len(frame.shift))]
