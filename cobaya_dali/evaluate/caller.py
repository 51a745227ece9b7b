"""The model's side of a build, in each process: exact calls, and runs on expanded theories."""

import json
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from cobaya.model import Model

from cobaya_dali.arrays import Array
from cobaya_dali.core.surrogate import Products
from cobaya_dali.errors import DALIError, PointError
from cobaya_dali.evaluate.agreement import Answers, change_in
from cobaya_dali.evaluate.answers import answers_in, nudged
from cobaya_dali.files.store import Record
from cobaya_dali.likelihoods.adapters import Adapter, OwnMoments, adapter_for
from cobaya_dali.likelihoods.moments import observed_in, observed_record
from cobaya_dali.model.internals import set_state, state_of
from cobaya_dali.model.models import forecasts, prior_of
from cobaya_dali.model.running import HUGE, Outcome, Runner, reason_for
from cobaya_dali.model.wiring import Wiring
from cobaya_dali.reading.reader import Reader
from cobaya_dali.theories.choice import theories_to_expand
from cobaya_dali.theories.expanded_theory import ExpandedTheory
from cobaya_dali.theories.nested import as_json
from cobaya_dali.theories.recorder import Recorder, Unrecordable, as_numbers, providing
from cobaya_dali.tuning import Planning

# The vector of a theory's products, from a point and the model's inputs there.
Predictor = Callable[[Array, Mapping[str, object]], Array]


@dataclass(frozen=True, eq=False)
class Service:
    """Which `likelihoods` to run, and of which of them the residuals are wanted: the `adapted`.

    The theories that `products` describe are not run: `predict` stands in for them.
    """

    likelihoods: Sequence[str]
    adapted: Sequence[str]
    products: Products | None = None
    predict: Predictor | None = None

    def serves_for(self, other: "Service", *, predicting: bool) -> bool:
        """Whether workers that hold this one need not be sent the `other`."""
        same = (self.likelihoods, self.adapted) == (other.likelihoods, other.adapted)
        same &= self.products is other.products
        return same and (self.predict is other.predict or not predicting)


class Caller:
    """Turns what `model` computes into records. `expand` is the option; False records no theory.

    With `read`, residuals are looked for in the likelihoods that have no adapter.
    """

    def __init__(
        self, model: Model, expand: Sequence[str] | bool | None = None, *, read: bool = False
    ) -> None:
        self.model, self._expand, self.name = model, expand, uuid.uuid4().hex
        self._runner, self._wiring = Runner(model), Wiring(model)
        self._recorder = None if expand is False else Recorder(self._runner, self._wiring)
        kinds = {name: adapter_for(like) for name, like in model.likelihood.items()}
        self.adapters = {n: kind(n, model.likelihood[n]) for n, kind in kinds.items() if kind}
        others = [name for name, kind in kinds.items() if read and not kind]
        self._readers = {name: Reader(name, model.likelihood[name]) for name in others}

    def call(self, point: Array, first: bool) -> Record:
        return self._call(point, first, self._recorder)

    def repeat(self, point: Array, first: Record) -> Record:
        """A call that records what `first` describes, takes no data from it, leaves no trace."""
        recorder = Recorder(self._runner, self._wiring) if "held" in first else None
        if recorder:
            recorder.prime(first)
        self._runner.forget(self.model.components)
        try:
            return self._call(point, False, recorder)
        finally:
            self._runner.forget(self.model.components)

    def prove(self, giver: str, known: Sequence[Record], first: Record) -> None:
        """Refuse to work unless this model repeats the `known` calls of the caller `giver`."""
        prior = prior_of(self.model)

        def again(row: int, times: int) -> Answers:
            return answers_in(self.repeat(nudged(known[row]["point"], times, prior), first), first)

        answers = [answers_in(record, first) for record in known]
        if giver != self.name and (change := change_in(answers, again)):
            raise DALIError(
                f"A worker process or MPI rank holds another model: it {change}. Each makes its "
                "model anew from the input, so pass any data or setting as an option or in a "
                "file, and seed what is drawn at random; or run one process, without `timeout`."
            )

    def _call(self, point: Array, first: bool, recorder: Recorder | None) -> Record:
        started, runner = time.perf_counter(), self._runner
        try:
            with runner.quietly(), recorder.listening() if recorder else nullcontext():
                inputs = runner.inputs_at(point)
                adapted = [*self.adapters, *self._readers]
                outcome, record = self._evaluate(inputs, None, adapted, first)
                seconds = time.perf_counter() - started
                if "failure" not in record:
                    record |= self._shared(outcome, inputs) if first else {}
                    record |= self._products(inputs, recorder)
        except Exception as error:
            raise runner.stopped_by(error, point) from error
        return record | self._closing(seconds)

    def prime(self, first: Record) -> None:
        """Take over what all calls share, so that no process finds it again."""
        for name, likelihood in forecasts(self.model).items():
            likelihood.adopt(observed_in(first, name))
        self._readers = {n: one for n, one in self._readers.items() if f"{n}/squares" in first}
        if self._recorder and "held" in first:
            self._recorder.prime(first)
        else:
            self._recorder = None

    def loglikes(self, points: Array) -> Array:
        """The total ln L at many points, as any Cobaya sampler would see it."""
        return np.array([self.model.loglike(point)[0] for point in points])

    def serve(self, service: Service) -> None:
        wiring, products = self._wiring, service.products
        expanded = set(products.held["theories"] if products else ())
        needed = wiring.upstream(service.likelihoods) - expanded - wiring.upstream(expanded)
        self._service, self._served = service, wiring.components({*service.likelihoods, *needed})
        self._counted = np.isin(list(self.model.likelihood), service.likelihoods)
        self._theory = products and ExpandedTheory({"products": products}, standalone=False)

    def run(self, points: Array, first: bool, vectors: Array | None, brief: bool) -> list[Record]:
        """The served likelihoods at `points`, on the predicted products or on their `vectors`.

        A `brief` record holds no residuals.
        """
        runner, theory, service, records = self._runner, self._theory, self._service, []
        with self._serving():
            for index, point in enumerate(points):
                started = time.perf_counter()
                try:
                    with runner.quietly(), np.errstate(all="ignore"):
                        inputs = runner.inputs_at(point)
                        if theory and vectors is not None:
                            self._hold(theory, vectors[index], inputs)
                        elif theory and service.predict:
                            self._hold(theory, service.predict(point, inputs), inputs)
                        adapted = () if brief else service.adapted
                        record = self._evaluate(inputs, self._served, adapted, first)[1]
                except Exception as error:
                    # Products that are predicted far from the calls may be anything.
                    if not theory:
                        raise runner.stopped_by(error, point) from error
                    record = {"failure": np.array(reason_for(error))}
                if theory and theory.refused:
                    record["trouble"] = np.array(f"a likelihood asked for {theory.refused}")
                if "loglikes" in record:
                    record["loglikes"] *= self._counted
                records.append(record | self._closing(time.perf_counter() - started))
        return records

    def _hold(self, theory: ExpandedTheory, vector: Array, inputs: Mapping[str, Any]) -> None:
        theory.hold(vector)
        for name, state in theory.states().items():
            real = self.model.theory[name]
            own = {key: inputs[key] for key in real.input_params}
            derived = {key: theory.get_param(key) for key in real.output_params}
            set_state(real, state | {"params": own, "derived": derived})

    @contextmanager
    def _serving(self) -> Iterator[None]:
        wiring = self._wiring
        theory = self._theory
        known = self.model.provider.requirement_providers
        inside = wiring.components(theory.products.held["theories"]) if theory else []
        live = theory.products.held.get("live", ()) if theory else ()
        names = [n for n in known if wiring.suppliers.get(n) in inside and n not in live]
        try:
            with providing(self._runner, dict.fromkeys(names, theory and theory.get_provider())):
                yield
        finally:
            # An exact call at one of these points must not be answered from the cache.
            self._runner.forget(self._served)

    def _evaluate(
        self, inputs: dict[str, Any], only: list[Any] | None, adapted: Sequence[str], first: bool
    ) -> tuple[Outcome, Record]:
        for adapter in self.adapters.values():
            adapter.prepare()
        readers = [self._readers[name] for name in adapted if name in self._readers]
        before = [reader.seconds for reader in readers]
        with ExitStack() as stack:
            for reader in readers:
                stack.enter_context(reader.listening())
            outcome = self._runner.run(inputs, only)
        if outcome.failure:
            return outcome, {"failure": np.array(outcome.failure)}
        record = {"loglikes": outcome.loglikes}
        wanted = (name for name in self.model.output_params if name in outcome.outputs)
        record |= {f"derived/{name}": as_numbers(outcome.outputs[name]) for name in wanted}
        exact = dict(zip(self.model.likelihood, -2 * outcome.loglikes, strict=True))
        try:
            for name in (name for name in adapted if name in self.adapters):
                record |= _residuals(self.adapters[name], exact[name], first)
        except PointError as error:
            return outcome, {"failure": np.array(str(error))}
        for reader, seconds in zip(readers, before, strict=True):
            record |= reader.record(exact[reader.name])
            # The plan must rest on what the likelihood itself costs.
            if (like := self.model.likelihood[reader.name]) in outcome.seconds:
                outcome.seconds[like] -= reader.seconds - seconds
        return outcome, record

    def _shared(self, outcome: Outcome, inputs: dict[str, Any]) -> Record:
        """What the first call finds out: mock data, each component's cost, and what to expand."""
        record, recorder = dict[str, Array](), self._recorder
        for name, likelihood in forecasts(self.model).items():
            record |= observed_record(name, likelihood.observed)
        if recorder is None:
            return record
        seconds, stuck = self._costs(outcome, inputs, recorder), recorder.find_live(inputs)
        opaque = recorder.opaque()
        chosen = self._expand if isinstance(self._expand, Sequence) else None
        if theories := theories_to_expand(self._wiring, seconds, opaque, chosen, stuck):
            record |= recorder.describe(theories, opaque)
        record |= {"stuck": np.array(stuck)} if stuck else {}
        return record | {"costs": np.array(as_json(seconds))}

    def _costs(
        self, outcome: Outcome, inputs: dict[str, Any], recorder: Recorder
    ) -> dict[str, float]:
        """Seconds by component. A first run may set things up, so all but the slowest repeat."""
        wiring = self._wiring

        def totals(times: Mapping[Any, float]) -> Counter[str]:
            found: Any = Counter()
            for component, seconds in times.items():
                found[wiring.name_of(component)] += seconds
            for (asker, supplier), seconds in recorder.waited.items():
                found[asker] -= seconds
                found[supplier] += seconds
            recorder.waited.clear()
            return found

        costs = totals(outcome.seconds)
        for name, seconds in costs.most_common()[1:]:
            if seconds > Planning.MEASURABLE / 4 and not wiring.is_code(name):
                again = totals(self._runner.run(inputs, wiring.components([name])).seconds)
                costs[name] = min(seconds, again[name])
        return dict(costs)

    def _products(self, inputs: Mapping[str, Any], recorder: Recorder | None) -> Record:
        if not (recorder and recorder.held):
            return {}
        try:
            # By name, so that another run can tell whether it would give the theory the same.
            varied = sorted(self._wiring.varied_inputs(recorder.held["theories"]))
            given = np.concatenate([[], *(as_numbers(inputs[name]).ravel() for name in varied)])
            return {"products": recorder.vector(), "inputs": given}
        except Unrecordable as trouble:
            return {"trouble": np.array(str(trouble))}

    def _closing(self, seconds: float) -> Record:
        found = sorted(set(self._runner.warnings))
        return {"seconds": np.array(seconds)} | ({"warnings": np.array(found)} if found else {})


def _residuals(adapter: Adapter, exact: float, first: bool) -> Record:
    """The adapter's arrays, and by how much their χ² is off; that must be the same everywhere."""
    state = state_of(adapter.like) or {}
    try:
        arrays, chi2 = adapter.record(dict(state["params"]), first)
    except Exception as error:
        if isinstance(adapter, OwnMoments) or isinstance(error, DALIError | MemoryError):
            raise
        arrays, chi2 = {}, np.nan
    size = abs(exact) + abs(chi2)
    if abs(exact) < HUGE and float(np.float32(exact)) == exact:
        size *= Planning.SINGLE_PRECISION
    return arrays | {f"{adapter.name}/constant": np.array([exact - chi2, size])}


def held_in(first: Record) -> dict[str, Any] | None:
    return json.loads(str(first["held"])) if "held" in first else None
