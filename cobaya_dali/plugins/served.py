"""The parameters and priors that a surrogate file brings to a Cobaya model."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from cobaya_dali.core.expressions import regenerated, required_arguments
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.errors import DALIError
from cobaya_dali.model.models import params_of
from cobaya_dali.posterior.circle import in_one_piece
from cobaya_dali.posterior.prior import Prior

_PLAIN_TAGS = ("prior", "latex", "renames", "min", "max", "periodic", "drop")
_FUNCTION_TAGS = ("value", "derived")


class _Default(dict[str, Any]):
    """A parameter's defaults. Two files that differ only in where to start may share it."""

    def __ne__(self, other: object) -> bool:
        if other is None:
            return False  # a component that only names the parameter
        tags = ("prior", "value")
        return not isinstance(other, Mapping) or any(self.get(t) != other.get(t) for t in tags)


def served_params(surrogate: Surrogate, computed: Sequence[str]) -> dict[str, Any]:
    """The surrogate's `params` block, with starting points and without any unsafe function.

    `computed` names the derived parameters that the component will provide.
    """
    served: dict[str, Any] = {}
    waiting = {name: _rewritten(entry) for name, entry in surrogate.params.items()}
    for _ in surrogate.params:
        for name, entry in list(waiting.items()):
            if entry is None:
                continue
            defined = "prior" in entry or "value" in entry or _is_function(entry.get("derived"))
            if (defined or name in computed) and arguments_of(entry) <= {*served, *computed}:
                served[name] = _Default(entry)
                del waiting[name]
    feeding = set().union(*(arguments_of(entry, ["value"]) for entry in served.values()))
    for name in set(served) - feeding:
        served[name].pop("drop", None)
    draws = in_one_piece(
        Prior(surrogate.names, surrogate.params, {}, trusted=False), surrogate.draws
    )
    widths = (
        1
        / np.sqrt(np.diag(np.linalg.pinv(np.atleast_2d(np.corrcoef(draws.T)))))
        * draws.std(axis=0)
    )
    for name, centre, width in zip(surrogate.names, surrogate.centre, widths, strict=True):
        served[name]["ref"] = {"dist": "norm", "loc": float(centre), "scale": float(width) / 2}
        served[name]["proposal"] = float(width)
    return {name: served[name] for name in surrogate.params if name in served}


def _rewritten(entry: Mapping[str, Any]) -> dict[str, Any] | None:
    """An entry with every function written anew; None if one of them cannot be."""
    kept = {tag: _listed(entry[tag]) for tag in (*_PLAIN_TAGS, *_FUNCTION_TAGS) if tag in entry}
    functions = {t: regenerated(kept[t]) for t in _FUNCTION_TAGS if _is_function(kept.get(t))}
    return None if None in functions.values() else kept | functions


def arguments_of(entry: Mapping[str, Any], tags: Sequence[str] = _FUNCTION_TAGS) -> set[str]:
    """What the functions of a served entry need."""
    sources = (entry[tag] for tag in tags if _is_function(entry.get(tag)))
    return set().union(*map(required_arguments, sources))


def _is_function(value: Any) -> bool:
    return not (value is None or isinstance(value, Real))


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


def served_priors(surrogate: Surrogate, params: Mapping[str, Any]) -> dict[str, str]:
    """The external priors that are safe to pass on."""
    safe = {name: regenerated(source) for name, source in surrogate.priors.items()}
    return {name: f for name, f in safe.items() if f and required_arguments(f) <= set(params)}


def check_model(model: Any, needed: Sequence[str], fixed: Mapping[str, Any]) -> None:
    """Refuse a model that lacks a `needed` parameter, or changes one that was `fixed`."""
    inputs = model.parameterization.input_params()
    constants = model.parameterization.constant_params()
    for name in needed:
        if name not in inputs:
            raise DALIError(
                f"The surrogate needs the parameter '{name}' as an input. Give it a `prior` or a "
                "`value`; an entry with only `ref` or `latex` makes Cobaya take it as derived."
            )
    for name, value in fixed.items():
        if name in inputs and not _is_same(constants.get(name, np.nan), value):
            shown = f"{value:g}" if isinstance(value, Real) else value
            raise DALIError(
                f"The surrogate was built with {name} fixed at {shown}, and cannot follow a "
                f"change of it. Restore that value, or rebuild with {name} sampled."
            )


def _is_same(one: Any, other: Any) -> bool:
    try:
        return np.shape(one) == np.shape(other) and np.allclose(one, other, rtol=1e-12, atol=0)
    except TypeError:
        return bool(one == other)


def check_dependents(model: Any, built: Mapping[str, Any], computed: Sequence[str]) -> None:
    """Refuse a new definition of what was a function or an output in the `built` parameters."""
    now = params_of(model)
    for name, entry in now.items():
        before, value = built.get(name, {}).get("value"), entry.get("value")
        if _is_function(before):
            # A callable left only its name, so any function may stand for it.
            same = _is_function(value) and regenerated(before) in (None, regenerated(value))
        else:
            same = name not in computed
        if not same and ("prior" in entry or value is not None):
            raise DALIError(
                f"In the surrogate, {name} follows from other parameters, so it cannot be sampled, "
                "fixed or redefined. To constrain it, add a likelihood that is a function of it."
            )
