"""Runs of the cheap likelihoods, on expanded theories if they need any, spread over the workers."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.frames import Affine, with_frames
from cobaya_dali.core.polynomial import Basis, Polynomial
from cobaya_dali.core.surrogate import Products
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.cache import Call, describe
from cobaya_dali.evaluate.caller import Service, held_in
from cobaya_dali.evaluate.plan import Plan
from cobaya_dali.evaluate.session import Ledger
from cobaya_dali.evaluate.watch import Replan, WatchedCalls
from cobaya_dali.evaluate.workers import Pool
from cobaya_dali.files.store import Record, has_timed_out, timed_out
from cobaya_dali.fit.emulator import Layout, ProductFit
from cobaya_dali.progress import Progress
from cobaya_dali.theories.expanded_theory import input_table, input_vector

# Runs in one task of a worker, at most. Fewer are sent where that keeps all workers busy.
CHUNK = 100
# Recorded products must give a call's own χ² to within this, and this share of its depth.
SAME_CHI2, SAME_SHARE = 0.05, 0.01


@dataclass(frozen=True, eq=False)
class FromInputs:
    products: Products

    def __call__(self, point: Array, inputs: Mapping[str, Any]) -> Array:
        return self.products(input_vector(self.products.inputs, inputs))


def blank_products(first: Record, plan: Plan) -> Products:
    """The products that a `first` call describes, without their values."""
    held, constants = held_in(first), plan.model.parameterization.constant_params()
    assert held is not None
    shapes = {key: tuple(shape) for key, shape in json.loads(str(first["layout"])).items()}
    fixed = {n: constants[n] for n in plan.wiring.inputs(plan.theories) if n in constants}
    nothing = Polynomial(Basis(Affine(np.ones((1, 1)), np.zeros(1)), 1), np.zeros((2, 0)))
    inputs = plan.wiring.varied_inputs(plan.theories)
    return Products(inputs, fixed, shapes, held, nothing, np.zeros(0))


def run_served(
    pool: Pool, points: Array, first: bool, vectors: Array | None, brief: bool
) -> list[Record]:
    """`Caller.run`, spread over the `pool`. Under a `timeout`, each run is a task of its own."""
    count = max(-(-len(points) // CHUNK), min(4 * pool.size, len(points)) if pool.size > 1 else 1)
    parts = np.array_split(np.arange(len(points)), max(len(points) if pool.timeout else count, 1))
    tasks = [(points[p], first, None if vectors is None else vectors[p], brief) for p in parts]
    answers = {}
    with Progress("Runs of the likelihoods", len(points), "runs") as bar:
        for index, answer in pool.map("run", tasks):
            answers[index] = [timed_out(pool.timeout or 0)] if answer is None else answer
            bar.update(len(answers[index]))
    return [record for index in range(len(parts)) for record in answers[index]]


class Runs:
    def __init__(self, ledger: Ledger, plan: Plan) -> None:
        self._pool, self._prior, self._plan = ledger.pool, ledger.calls.prior, plan
        self.names = [spec.name for spec in plan.on_runs]
        self.indices = [spec.index for spec in plan.on_runs]
        self._tally = ledger.tally
        self.blank: Products | None = None
        if plan.nested:
            self.blank = blank = blank_products(ledger.shared, plan)
            self.layout = Layout.of(blank.layout, blank.held, plan.model.requires_derived)

    def inputs(self, points: Array) -> Array:
        """The expanded theories' varied inputs. A periodic one stays in one piece."""
        assert self.blank is not None
        prior = self._prior
        columns = (
            points[:, prior.names.index(name)]
            if name in prior.names
            else prior.column(name, points)
            for name in self.blank.inputs
        )
        return input_table(columns)

    def products(self, fitted: ProductFit, point: Array) -> Products:
        """What `fitted` comes to. Any `point` shows the sizes of the inputs."""
        assert self.blank is not None
        prior, values = self._prior, fitted.polynomial()
        if prior.periods.any():
            cycles = dict(
                zip(prior.names, zip(prior.lower, prior.periods, strict=True), strict=True)
            )
            sizes = [np.size(prior.column(name, point[None])[0]) for name in self.blank.inputs]
            table = np.repeat(
                [cycles.get(name, (0, 0)) for name in self.blank.inputs], sizes, axis=0
            )
            values = with_frames(values, lambda frame: frame.wrapped(*table.T))
        return replace(self.blank, values=values, signs=fitted.signs)

    def ledger(
        self, predict: Any, background: Density, start: Array, budget: int
    ) -> tuple[WatchedCalls, Call]:
        """A new ledger of runs on the products from `predict`, and its first run that succeeds."""

        def source(points: Sequence[Array], first: bool) -> Iterator[tuple[int, Record]]:
            return enumerate(self._run(predict, np.array(points), first, None, brief=False))

        calls = WatchedCalls(source, self._prior, background=background, budget=budget)
        calls.served = self.names if self.blank else ()
        for point in start[np.isfinite(background(start))][: budget // 2]:
            if not (first := calls.checked([calls.begin(point)])[0]).failure:
                adapted = (spec.name for spec in self._plan.on_runs if spec.adapted)
                calls.constants = {name: first.record()[f"{name}/constant"] for name in adapted}
                return calls, calls.checked([first])[0]
        reason = calls.all[0].failure if calls.all else "the other likelihoods rule it out"
        where = describe(self._prior.names, start[0])
        if self.blank:
            raise Replan(
                f"On the expanded theory the likelihoods fail at {where}: {reason}",
                unserved=self.names,
            )
        raise DALIError(f"The model fails at {where}: {reason}. Mend it, or move `ref`.")

    def loglikes(self, predict: Any, points: Array, vectors: Array | None = None) -> Array:
        """Shape (N, likelihoods run); -inf where a run fails."""
        values = np.full((len(points), len(self.names)), -np.inf)
        for row, record in zip(
            values, self._run(predict, points, False, vectors, True), strict=True
        ):
            if "trouble" in record:
                raise Replan(
                    f"No theory can be expanded, as {record['trouble']}", unserved=self.names
                )
            if "failure" not in record:
                row[:] = record["loglikes"][self.indices]
        return values

    def total(self, predict: Any) -> Density:
        return lambda points: self.loglikes(predict, points).sum(axis=1)

    def check(self, calls: Sequence[Call], best: Call) -> None:
        """On a call's recorded products, the likelihoods must give that call's own ln L."""
        for call in (call for call in calls if self.blank and not call.failure):
            found = self.loglikes(None, call.point[None], call.record()["products"][None])[0]
            exact = call.loglikes[self.indices]
            depths = (
                np.abs(exact - best.loglikes[self.indices])
                + (call is not best) * np.abs(exact) / 100
            )
            wrong = ~(
                2 * np.abs(found - exact)
                <= SAME_CHI2 + SAME_SHARE * 2 * depths + 1e-4 * np.abs(exact)
            )
            if wrong.any():
                names = [name for name, bad in zip(self.names, wrong, strict=True) if bad]
                by = (
                    f"is off by {2 * np.abs(found - exact).max():.3g} in chi2"
                    if np.isfinite(found).all()
                    else "fails"
                )
                raise Replan(
                    f"On a call's own recorded products {', '.join(names)} {by}, so it takes more "
                    "from the theory than is recorded, and is fitted on exact calls",
                    unserved=names,
                )

    def _run(
        self, predict: Any, points: Array, first: bool, vectors: Array | None, brief: bool
    ) -> list[Record]:
        pool, adapted = self._pool, [spec.name for spec in self._plan.on_runs if spec.adapted]
        runs, predicting = self._tally.serving
        if runs is not self or (vectors is None and predict is not predicting):
            self._tally.serving = self, predict
            pool.everywhere("serve", Service(self.names, adapted, self.blank, predict))
        records = run_served(pool, self._prior.wrapped(points), first, vectors, brief)
        self._tally.made += len(records)
        for point, record in zip(points, records, strict=True):
            self._tally.timed_out += [point] if has_timed_out(record) else []
            self._tally.seconds += float(record["seconds"])
            self._tally.warnings.update(record["warnings"].tolist() if "warnings" in record else ())
        return records
