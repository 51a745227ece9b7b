"""The cheap likelihoods as a model of their own, on an emulated theory if they need one."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.polynomial import Basis, Polynomial
from cobaya_dali.core.surrogate import Products
from cobaya_dali.errors import DALIError, describe
from cobaya_dali.evaluate.cache import Cache
from cobaya_dali.evaluate.caller import Predictor, Service, held_in
from cobaya_dali.evaluate.objective import Call, Objective
from cobaya_dali.evaluate.plan import Plan
from cobaya_dali.evaluate.server import Server
from cobaya_dali.evaluate.structure import Structure, residuals_in, structure_of
from cobaya_dali.evaluate.watch import Replan, Watch
from cobaya_dali.files.store import Record
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.theories.expanded_theory import input_table, input_vector
from cobaya_dali.tuning import Planning, Structuring


@dataclass(frozen=True, eq=False)
class FromInputs:
    """The `Predictor` of finished `products`."""

    products: Products

    def __call__(self, point: Array, inputs: Mapping[str, object]) -> Array:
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


@dataclass(frozen=True, eq=False)
class Runs:
    """The likelihoods that the `plan` has on runs. `blank` describes the emulated theory, if any.

    Points are in the periods of `prior`. An objective's calls hold the slopes of `structure`.
    """

    server: Server
    plan: Plan
    blank: Products | None
    prior: Prior
    structure: Structure = field(default_factory=Structure)

    @property
    def names(self) -> list[str]:
        return [spec.name for spec in self.plan.on_runs]

    @property
    def indices(self) -> list[int]:
        return [spec.index for spec in self.plan.on_runs]

    def inputs(self, points: Array) -> Array:
        """The emulated theories' varied inputs (N, k). A periodic one stays in one piece."""
        prior = self.prior
        return input_table(
            points[:, prior.names.index(n)] if n in prior.names else prior.column(n, points)
            for n in (self.blank.inputs if self.blank else ())
        )

    def objective(
        self, predict: Predictor | None, like: Objective, starts: Array, budget: int
    ) -> tuple[Objective, Call]:
        """One of runs, with the background of `like`; and the first start that succeeds."""

        def source(points: Sequence[Array], first: bool) -> Iterator[tuple[int, Record]]:
            return enumerate(self._records(predict, np.array(points), first))

        served = self.names if self.blank else ()
        objective = replace(
            like, cache=Cache(source), limit=budget, start=0, watch=Watch(served=served)
        )
        for point in starts[np.isfinite(objective.background(starts))][: budget // 2]:
            if not (first := objective(point[None], first=True)[0]).failure:
                watch = Watch.of(first.record(), self._service(None).adapted, served)
                watch.check([first.answer])
                return replace(objective, watch=watch), first
        tried = objective.cache.answers
        reason = tried[0].failure if tried else "the other likelihoods rule it out"
        where = describe(self.prior.names, starts[0])
        if self.blank:
            raise Replan(
                f"On the expanded theory the likelihoods fail at {where}: {reason}", unserved=served
            )
        raise DALIError(f"The model fails at {where}: {reason}. Mend it, or move `ref`.")

    def _records(self, predict: Predictor | None, points: Array, first: bool) -> list[Record]:
        service, moves = self._service(predict), self.structure.moves
        records = self.server(service, points, first=first)
        if not len(moves):
            return records
        steps = self._inwards(points, self.structure.steps)
        moved = points[:, None] + (moves != 0) * steps[:, None]
        others = self.server(service, moved.reshape(-1, points.shape[1]))
        return [
            self.structure.with_slopes(
                [one, *others[i * len(moves) : (i + 1) * len(moves)]], steps[i]
            )
            for i, one in enumerate(records)
        ]

    def _inwards(self, points: Array, steps: Array) -> Array:
        return np.where(points + steps < self.prior.upper, steps, -steps)

    def structured(self, centre: Call, scales: Array, rng: np.random.Generator) -> "Runs":
        """With the structure that runs show on the products of the call `centre`."""
        prior, service, record = self.prior, self._service(None), centre.record()
        specs = [
            s
            for s in self.plan.on_runs
            if s.adapted and len(s.columns) >= Structuring.FEWEST_PARAMETERS
        ]
        sizes = {s.name: len(r) for s in specs if len(r := residuals_in(record, s.name))}
        if not sizes or self.plan.options.is_fixed or prior.periods.any():
            return self

        def probe(points: Array) -> dict[str, Array]:
            vectors = np.tile(record["products"], (len(points), 1)) if self.blank else None
            found = {name: np.full((len(points), size), np.nan) for name, size in sizes.items()}
            for index, run in enumerate(self.server(service, points, vectors=vectors)):
                for name, rows in found.items():
                    if (own := residuals_in(run, name)).shape == rows.shape[1:]:
                        rows[index] = own
            return found

        # At a round value, such as 0, a parameter may switch others off.
        steps = self._inwards(centre.point, 2 * np.minimum(scales, prior.widths / 8)) / 2
        point = centre.point + steps * rng.uniform(0.3, 1, len(steps))
        point[self.plan.slow] = centre.point[self.plan.slow]
        columns = {spec.name: spec.columns for spec in specs if spec.name in sizes}
        structure = structure_of(probe, columns, self.plan.read, self.plan.slow, point, steps)
        return replace(self, structure=replace(structure, steps=np.abs(steps)))

    def loglikes(
        self, predict: Predictor | None, points: Array, vectors: Array | None = None
    ) -> Array:
        """Shape (N, likelihoods run), on predicted products or on their `vectors`; or -inf."""
        values = np.full((len(points), len(self.names)), -np.inf)
        wrapped = self.prior.wrapped(points)
        records = self.server(self._service(predict), wrapped, vectors=vectors, brief=True)
        for row, record in zip(values, records, strict=True):
            if "trouble" in record:
                raise Replan(
                    f"No theory can be expanded, as {record['trouble']}", unserved=self.names
                )
            if "failure" not in record:
                row[:] = record["loglikes"][self.indices]
        return values

    def total(self, predict: Predictor | None) -> Density:
        return lambda points: self.loglikes(predict, points).sum(axis=1)

    def check(self, calls: Sequence[Call], best: Call) -> None:
        """On a call's recorded products, the likelihoods must give that call's own ln L."""
        for call in (call for call in calls if self.blank and not call.failure):
            found = self.loglikes(None, call.point[None], call.record()["products"][None])[0]
            exact = call.loglikes[self.indices]
            depths = np.abs(exact - best.loglikes[self.indices])
            depths += (call != best) * np.abs(exact) / 100
            allowed = Planning.SAME_CHI2 + Planning.SAME_DEPTH * 2 * depths + 1e-4 * np.abs(exact)
            if (wrong := ~(2 * np.abs(found - exact) <= allowed)).any():
                names = [name for name, bad in zip(self.names, wrong, strict=True) if bad]
                by = f"is off by {2 * np.abs(found - exact).max():.3g} in chi2"
                raise Replan(
                    f"On a call's own recorded products {', '.join(names)} "
                    f"{by if np.isfinite(found).all() else 'fails'}, so it takes more from the "
                    "theory than is recorded, and is fitted on exact calls. To spare those, let "
                    "the theory keep all its results as arrays in `state`",
                    unserved=names,
                )

    def _service(self, predict: Predictor | None) -> Service:
        adapted = [spec.name for spec in self.plan.on_runs if spec.adapted]
        return Service(self.names, adapted, self.blank, predict)
