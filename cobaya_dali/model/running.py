"""Running a model's components one by one, as Cobaya does, and noting what each of them did."""

import logging
import time
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from cobaya.log import LoggedError
from cobaya.model import Model

from cobaya_dali.arrays import Array
from cobaya_dali.errors import DALIError, describe
from cobaya_dali.model.internals import cache_size, running_order

# An ln L beyond this is no value but a mark for "forbidden", such as CosmoMC's 1e30.
HUGE = 1e25


@dataclass
class Outcome:
    """Each likelihood's ln L (0 if it was not run), the derived parameters, and the times taken."""

    loglikes: Array
    outputs: dict[str, Any] = field(default_factory=dict)
    seconds: dict[Any, float] = field(default_factory=dict)
    failure: str | None = None


class Runner:
    """`current` is the component that is running, and `warnings` are those of the last point."""

    def __init__(self, model: Model) -> None:
        self.model, self._order = model, running_order(model)
        self._places = {like: index for index, like in enumerate(model.likelihood.values())}
        self._names = list(model.parameterization.sampled_params())
        self.current: Any = None
        self.warnings: list[str] = []

    def inputs_at(self, point: Array) -> dict[str, Any]:
        inputs = self.model.parameterization.to_input(point)
        self.model.provider.set_current_input_params(inputs)
        return inputs

    def run(self, inputs: dict[str, Any], only: Collection[Any] | None = None) -> Outcome:
        """Run all components from their caches, or `only` some of them anew.

        An error that Cobaya would turn into ln L = -inf becomes a failure, and any other is raised.
        """
        outcome = Outcome(np.zeros(len(self._places)))
        for component, indirect in self._order.items():
            if only is not None and component not in only:
                continue
            self.current, name, started = component, component.get_name(), time.perf_counter()
            with _noting_errors(component) as errors:
                succeeded = component.check_cache_and_compute(
                    {p: inputs[p] for p in component.input_params},
                    want_derived=True,
                    dependency_params=[inputs[p] for p in indirect],
                    cached=only is None,
                )
            outcome.seconds[component] = time.perf_counter() - started
            if not succeeded:
                outcome.failure = reason_for(errors[0]) if errors else f"'{name}' has no result"
                break
            outcome.outputs.update(component.current_derived or {})
            if component in self._places:
                outcome.loglikes[self._places[component]] = value = _real(component)
                if not abs(value) < HUGE and outcome.failure is None:
                    words = "a huge value" if np.isfinite(value) else value
                    outcome.failure = f"'{name}' returned {words}"
        self.current = None
        return outcome

    def forget(self, components: Collection[Any]) -> None:
        for component in components:
            component.set_cache_size(cache_size(component))

    def stopped_by(self, error: Exception, point: Array) -> DALIError:
        where = describe(self._names, point)
        return DALIError(f"{reason_for(error)} (The model was called at {where}.)")

    @contextmanager
    def quietly(self) -> Iterator[None]:
        """Collect warnings, which at trial points would fill the log."""
        self.warnings = found = list[str]()
        if self.model.is_debug():
            yield
            return
        handlers, logging.root.handlers = logging.root.handlers, [_Collector(found)]
        try:
            with warnings.catch_warnings(record=True) as caught:
                yield
        finally:
            logging.root.handlers = handlers
        found += [f"{one.category.__name__}: {one.message!s:.100}" for one in caught]


def reason_for(error: Exception) -> str:
    explained = isinstance(error, DALIError | LoggedError)
    return " ".join((str(error) if explained else f"{type(error).__name__}: {error}").split())[:600]


def _real(likelihood: Any) -> float:
    value = likelihood.current_logp
    if value is None or np.iscomplexobj(value):
        kind = "None" if value is None else "a complex number"
        raise DALIError(f"'{likelihood.get_name()}' returned {kind}. Return a real ln L.")
    return float(value)


@contextmanager
def intercepted(component: Any, wrapper: Callable[..., Any]) -> Iterator[None]:
    """`wrapper` is given the component's `calculate`, and the arguments of each call to it.

    While it runs the component is as it was, since it may pickle itself for its own processes.
    """
    calculate, is_own = component.calculate, "calculate" in vars(component)

    def restore() -> None:
        setattr(component, "calculate", calculate) if is_own else delattr(component, "calculate")

    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        restore()
        try:
            return wrapper(calculate, *arguments, **keywords)
        finally:
            component.calculate = wrapped

    component.calculate = wrapped
    try:
        yield
    finally:
        restore()


@contextmanager
def _noting_errors(component: Any) -> Iterator[list[Exception]]:
    """Cobaya hides the error that makes a point fail. `stop_at_error` would change which do."""
    errors: list[Exception] = []

    def noting(calculate: Any, /, *arguments: Any, **keywords: Any) -> Any:
        try:
            return calculate(*arguments, **keywords)
        except Exception as error:
            errors.append(error)
            raise

    with intercepted(component, noting):
        yield errors
    # Bad input and a lack of memory are no more likely to pass at the next point.
    for error in errors:
        if isinstance(error, MemoryError) or type(error) is DALIError:
            raise error


class _Collector(logging.Handler):
    def __init__(self, found: list[str]) -> None:
        super().__init__(logging.WARNING)
        self._found = found

    def emit(self, record: logging.LogRecord) -> None:
        # Without its numbers, a message is the same at every point.
        words = "".join("#" if c.isdigit() else c for c in record.getMessage()[:200])
        self._found.append(
            f"[{record.name}] {' '.join(w if '#' not in w else '#' for w in words.split())}"[:120]
        )
