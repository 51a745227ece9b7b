"""Recording what the other components ask of the expanded theories."""

import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from cobaya.theories.cosmo.boltzmannbase import BoltzmannBase

from cobaya_dali.arrays import Array
from cobaya_dali.files.store import Record
from cobaya_dali.model.running import Runner
from cobaya_dali.model.wiring import Wiring
from cobaya_dali.theories import boltzmann
from cobaya_dali.theories.nested import NoArray, as_json, flatten, is_value, signature
from cobaya_dali.tuning import Planning

# What Cobaya itself keeps in a component's state.
BOOKKEEPING = ("params", "dependency_params", "derived")


class Unrecordable(Exception):
    """The products are not the same arrays from call to call."""


@dataclass(frozen=True)
class Question:
    """What `asker` wanted of the `product`, and how to `ask` it again."""

    asker: str
    product: str
    key: str
    ask: Callable[[], Any]


@contextmanager
def providing(runner: Runner, providers: Mapping[str, Any]) -> Iterator[None]:
    """Let other `providers` answer for some products."""
    table = runner.model.provider.requirement_providers
    before = {name: table[name] for name in providers}
    table.update(providers)
    try:
        yield
    finally:
        table.update(before)


class _Listener:
    """Stands between a theory and those who ask it for the product `name`."""

    def __init__(self, recorder: "Recorder", name: str, provider: Any) -> None:
        self._recorder, self._name, self._provider = recorder, name, provider

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self._recorder.hear, self._name, getattr(self._provider, method), method)


class Recorder:
    """Turns the products of some theories into one vector. A call's first record says how."""

    def __init__(self, runner: Runner, wiring: Wiring) -> None:
        self._runner, self._wiring = runner, wiring
        self._questions: dict[tuple[str, str], Question] = {}
        # Time that a component spent waiting for another, which may compute only when asked.
        self.waited: dict[tuple[str, str], float] = defaultdict(float)
        self.held: dict[str, Any] | None = None
        self._layout: dict[str, list[int]] = {}
        # Products whose getters take nuisance parameters. They stay live, on an expanded state.
        self._live: set[str] = set()
        model, known = runner.model, runner.model.provider.requirement_providers
        self._listeners = {
            name: _Listener(self, name, known[name])
            for name, supplier in wiring.suppliers.items()
            if name in known
            and name not in model.requires_derived
            and wiring.name_of(supplier) in wiring.theories
            and not _is_structured(name, supplier)
        }

    def listening(self) -> Any:
        return providing(self._runner, self._listeners)

    def hear(self, name: str, answer: Any, method: str, /, *arguments: Any, **keywords: Any) -> Any:
        ask, wiring = partial(answer, *arguments, **keywords), self._wiring
        if (current := self._runner.current) is None:
            return ask()
        asker, started = wiring.name_of(current), time.perf_counter()
        if self.held is None or self._is_outer(asker, name):
            key = signature(method, arguments, keywords)
            again = ask if is_value((arguments, keywords)) else partial(_refuse, method)
            self._questions.setdefault((asker, key), Question(asker, name, key, again))
        try:
            return ask()
        finally:
            self.waited[asker, wiring.name_of(wiring.suppliers[name])] += (
                time.perf_counter() - started
            )

    def _is_outer(self, asker: str, product: str) -> bool:
        """Whether a question goes from a component that can be served to an expanded theory."""
        assert self.held is not None
        inside, supplier = self.held["theories"], self._wiring.suppliers[product]
        served = asker not in inside and asker not in self.held.get("unserved", ())
        is_recorded = product not in self.held.get("live", ())
        return served and is_recorded and self._wiring.name_of(supplier) in inside

    def find_live(self, inputs: Mapping[str, Any]) -> list[str]:
        """After the first call: see which questions change with parameters of those who ask them.

        Returns the theories that are asked such questions and keep more than arrays in their state.
        """
        wiring, runner, stuck = self._wiring, self._runner, []
        asked = {k: q for k, q in self._questions.items() if not q.key.endswith("()")}
        for name in {wiring.name_of(wiring.suppliers[q.product]) for q in asked.values()}:
            askers = {q.asker for q in asked.values()} - {name, *wiring.upstream([name])}
            again = (askers | wiring.upstream(askers)) - {name, *wiring.upstream([name])}
            own = set(wiring.varied_inputs(again)) - set(wiring.inputs([name]))
            if not own or wiring.is_code(name) or any(map(wiring.is_code, again)):
                continue
            before, waited = dict(self._questions), self.waited.copy()
            moved = {p: np.add(inputs[p], Planning.NUDGE * (np.abs(inputs[p]) + 1e-3)) for p in own}
            for values in ({**inputs, **moved}, dict(inputs)):
                runner.model.provider.set_current_input_params(values)
                runner.run(values, wiring.components(again))
            new = {q.product for k, q in self._questions.items() if k not in before}
            self._questions, self.waited = before, waited
            live = {product for product in new if wiring.name_of(wiring.suppliers[product]) == name}
            try:
                self._state_of(name, {}) if live else None
                self._live |= live
            except NoArray:
                stuck.append(name)
        self._questions = {k: q for k, q in self._questions.items() if q.product not in self._live}
        return sorted(stuck)

    def _state_of(self, name: str, arrays: dict[str, Array]) -> Any:
        state = self._runner.model.theory[name].current_state
        own = {key: value for key, value in state.items() if key not in BOOKKEEPING}
        return flatten(own, f"state of {name}", arrays)

    def opaque(self) -> dict[str, list[str]]:
        """After the first call: for each component, the theories it trades objects with."""
        found = defaultdict(list)
        for question in self._questions.values():
            try:
                flatten(question.ask(), question.key, {})
            except NoArray:
                found[question.asker].append(
                    self._wiring.name_of(self._wiring.suppliers[question.product])
                )
        return found

    def describe(self, theories: Sequence[str], opaque: Mapping[str, Sequence[str]]) -> Record:
        """Settle what is recorded of `theories`, from the call that has just been made."""
        wiring, inside = self._wiring, self._wiring.components(theories)
        codes = [code for code in inside if isinstance(code, BoltzmannBase)]
        required = {n for n in self._runner.model.requires_derived if wiring.suppliers[n] in inside}
        held: dict[str, Any] = {
            "theories": list(theories),
            "unserved": [
                n for n, used in opaque.items() if set(used) & set(theories) and n not in theories
            ],
            "boltzmann": {k: v for code in codes for k, v in boltzmann.held_for(code).items()}
            if codes
            else None,
            "derived": sorted({*wiring.outputs(theories), *required}),
            "provides": sorted(
                {str(n) for c in inside for n in np.ravel(getattr(c, "provides", None) or [])}
            ),
        }
        if live := sorted(product for product in self._live if wiring.suppliers[product] in inside):
            names = sorted({wiring.name_of(wiring.suppliers[product]) for product in live})
            held |= {"live": live, "states": {name: self._state_of(name, {}) for name in names}}
        self.held = held
        self._questions = {
            k: q for k, q in self._questions.items() if self._is_outer(q.asker, q.product)
        }
        products = sorted({question.product for question in self._questions.values()})
        held["requests"] = {name: list(map(as_json, wiring.requests[name])) for name in products}
        arrays, held["answers"] = self._arrays()
        self._layout = {key: list(array.shape) for key, array in arrays.items()}
        return {"layout": np.array(as_json(self._layout)), "held": np.array(as_json(held))}

    def prime(self, first: Record) -> None:
        self.held, self._layout = json.loads(str(first["held"])), json.loads(str(first["layout"]))

    def vector(self) -> Array:
        """The current products, in the order of the layout."""
        assert self.held is not None
        try:
            arrays, answers = self._arrays()
        except NoArray as error:
            raise Unrecordable(f"the product {error}") from error
        for key in set(answers) ^ set(self.held["answers"]):
            self._questions.clear()
            raise Unrecordable(f"the question {key} is not asked at every call")
        parts = [np.empty(0)]
        for key, shape in self._layout.items():
            array = arrays.get(key, np.empty(0))
            # Format 1 cut the spectra at the highest multipole asked for.
            array = array[: shape[0]] if key.partition("/")[0] in boltzmann.SPECTRA else array
            if list(array.shape) != shape:
                raise Unrecordable(f"the product {key} changes its shape from call to call")
            parts.append(array.ravel())
        return np.concatenate(parts)

    def _arrays(self) -> tuple[dict[str, Array], dict[str, Any]]:
        assert self.held is not None
        suppliers, held = self._wiring.suppliers, self.held["boltzmann"] or {}
        arrays = {
            f"derived/{n}": as_numbers(suppliers[n].get_param(n)) for n in self.held["derived"]
        }
        for key, options in held.items():
            name = key.partition("|")[0]
            supplier = suppliers.get(name) or suppliers["Pk_interpolator"]
            arrays |= boltzmann.read_products(supplier, {key: options})
        for name, plan in self.held.get("states", {}).items():
            if as_json(self._state_of(name, arrays)) != as_json(plan):
                raise Unrecordable(f"the state of {name} holds other things from call to call")
        asks = {question.key: question.ask for question in self._questions.values()}
        return arrays, {key: flatten(ask(), key, arrays) for key, ask in sorted(asks.items())}


def _refuse(method: str) -> None:
    """An answer that depends on a live object cannot stand for the same question asked later."""
    raise NoArray(f"{method} is handed an object")


def as_numbers(value: Any) -> Array:
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _is_structured(name: str, supplier: Any) -> bool:
    """Whether a product is read from a Boltzmann code by its own rules, whatever is asked."""
    if not isinstance(supplier, BoltzmannBase):
        return False
    families = {key.partition("|")[0] for key in boltzmann.held_by(supplier.requested())}
    return name.replace("Pk_interpolator", "Pk_grid") in families
