"""Every use of others' private names. `tests/model/test_internals.py` notices Cobaya's changes."""

from typing import Any

import pandas as pd
from cobaya.collection import SampleCollection
from cobaya.model import Model
from cobaya.sampler import Sampler

from cobaya_dali.arrays import Array


def running_order(model: Model) -> dict[Any, list[str]]:
    """The components as Cobaya runs them, each with the parameters that reach it indirectly."""
    pairs = zip(model._component_order, model._params_of_dependencies, strict=True)
    return {component: list(indirect) for component, indirect in pairs}


def upstream(model: Model, component: Any) -> set[Any]:
    """The components that `component` rests on, directly or not."""
    return set(model._dependencies[component])


def cache_size(component: Any) -> int:
    return component._states.maxlen


def state_of(component: Any) -> dict[str, Any] | None:
    """What a component last computed, if anything."""
    return getattr(component, "_current_state", None)


def set_state(component: Any, state: dict[str, Any]) -> None:
    component._current_state = state


def fill(collection: SampleCollection, columns: dict[str, Array]) -> None:
    """Give an empty collection all its rows at once, which `add` takes seconds over."""
    collection._data = pd.DataFrame({name: columns[name] for name in collection.columns})


def record_option(sampler: Sampler, name: str, value: Any) -> None:
    """Change what the run's `.updated.yaml` says of an option."""
    sampler._updated_info[name] = value


def resumable_options() -> list[str]:
    return list(Sampler._at_resume_prefer_new)


def unit_of_spectra(code: Any, units: str, temperature: float) -> float:
    return code._cmb_unit_factor(units, temperature)


def candl_data(likelihood: Any) -> Array:
    """The band powers that a candl likelihood fits. Its public ones may be blinded."""
    return likelihood._data_bandpowers
