"""Making Cobaya models, and asking them how they are put together."""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from cobaya.input import update_info
from cobaya.log import LoggedError, logger_setup
from cobaya.model import Model, as_requirement_list
from cobaya.parameterization import expand_info_param
from cobaya.theories.cosmo.boltzmannbase import BoltzmannBase

from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.posterior.prior import Prior

MODEL_BLOCKS = ("params", "likelihood", "prior", "theory", "auto_params")
OTHER_KEYS = (
    *("sampler", "post", "output", "packages_path", "debug", "resume", "force", "test"),
    *("stop_at_error", "timing", "version", "minimize", "debug_file"),
)
BY_PAIR = "angular_diameter_distance_2"


def completed(info: Mapping[str, Any]) -> Any:
    """The model's blocks of an input, with the components' defaults filled in."""
    for key in info:
        require_known(key, (*MODEL_BLOCKS, *OTHER_KEYS), "block of the input")
    if not info.get("likelihood"):
        raise DALIError("The input has no `likelihood` block. Add one.")
    blocks: Any = {key: info[key] for key in MODEL_BLOCKS if info.get(key)}
    return update_info(blocks)


def make_model(info: Mapping[str, Any]) -> Model:
    """As Cobaya's `get_model`, which would reset the logging of a run in progress."""
    if not logging.root.handlers:
        logger_setup(info.get("debug"))
    full = completed(info)
    try:
        return Model(
            *(full["params"], full["likelihood"], full.get("prior"), full.get("theory")),
            packages_path=info.get("packages_path"),
            stop_at_error=info.get("stop_at_error", False),
            allow_renames=False,
        )
    except LoggedError as error:
        missing = re.match(r"Requirement (\w+) of .* is not provided", str(error))
        if missing and not full.get("theory"):
            require_known(missing[1], full["params"], "parameter")
        raise


def info_of(model: Model) -> dict[str, Any]:
    """An input from which `make_model` makes the same model again."""
    info: dict[str, Any] = dict(model.info())
    for block, components in (("likelihood", model.likelihood), ("theory", model.theory)):
        for name, options in (info.get(block) or {}).items():
            options["stop_at_error"] = components[name].stop_at_error
    for options in (*info["likelihood"].values(), *(info.get("theory") or {}).values()):
        if options.get("requires"):
            options["requires"] = list(_with_popped_options(model, options["requires"]))
    return info


@contextmanager
def detached(model: Model) -> Iterator[None]:
    """Let components that were given as instances be pickled without the whole model."""
    for component in model.components:
        component.provider = None
    try:
        yield
    finally:
        for component in model.components:
            component.provider = model.provider


def _with_popped_options(model: Model, requires: Any) -> Iterator[tuple[str, Any]]:
    """CAMB and CLASS pop some options out of the input itself; take those from their records.

    The options may have reached the code under another name, through a theory's `must_provide`.
    """
    requested = model.requested()
    codes = [theory for theory in model.theory.values() if isinstance(theory, BoltzmannBase)]
    merged = {key: options for code in codes for key, options in code.requested().items()}
    received = {
        id(r.options): r.name
        for c in codes
        for r in requested.get(repr(c), ())
        if r.options is not None
    }
    at_code = {
        r.name: received[id(r.options)]
        for requests in requested.values()
        for r in requests
        if id(r.options) in received
    }
    for name, options in as_requirement_list(requires):
        product = at_code.get(name)
        family = "Pk_grid" if product == "Pk_interpolator" else product
        keys = [key for key in merged if isinstance(key, tuple) and key[0] == family]
        for key in keys:
            linearity = {"nonlinear": key[1]} if family == "Pk_grid" else {}
            yield name, {**merged[key], **linearity, "vars_pairs": [key[-2:]]}
        if not keys:
            yield name, dict(merged[BY_PAIR]) if product == BY_PAIR else options


def params_of(model: Model) -> dict[str, Any]:
    return {name: expand_info_param(entry) for name, entry in model.info()["params"].items()}


def prior_of(model: Model) -> Prior:
    names = list(model.parameterization.sampled_params())
    if not names:
        raise DALIError("No parameter is sampled. Give at least one a `prior`.")
    return Prior(names, params_of(model), model.info().get("prior") or {}, trusted=True)


def forecasts(model: Model) -> dict[str, Any]:
    """The likelihoods whose data are the model at a fiducial point."""
    return {n: like for n, like in model.likelihood.items() if getattr(like, "is_forecast", False)}
