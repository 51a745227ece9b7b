"""The stores of earlier releases, which do not describe their model.

Format 1 also knew two routes, and kept derived parameters by position.
"""

import json
from math import prod

import numpy as np
from cobaya.model import Model

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.caller import held_in
from cobaya_dali.files.store import Record, Store
from cobaya_dali.model.running import HUGE
from cobaya_dali.model.wiring import Wiring
from cobaya_dali.options import Options
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.theories import boltzmann


def suits(first: Record, model: Model, options: Options) -> bool:
    """Whether a store with this `first` record holds all that a build of `model` needs."""
    names = list(model.parameterization.sampled_params())
    wiring = Wiring(model)
    held = held_in(first)
    if (len(first["point"]), len(first["loglikes"])) != (len(names), len(model.likelihood)):
        return False
    adapted = {key.rpartition("/")[0] for key in first if key.endswith(("/residuals", "/mean"))}
    theories = set(held["theories"] if held else ())
    if not (set(options.expand or ()) <= theories <= set(wiring.theories)):
        return False
    for code in (c for c in wiring.components(theories) if hasattr(c, "requested")):
        if held and boltzmann.shortfall(held["boltzmann"] or {}, code.requested()):
            return False
    if not adapted <= set(model.likelihood):
        return False
    if "about" not in first:
        return options.route != ("residuals" if held else "theory")
    outputs = (name for name in model.output_params if not name.startswith("chi2__"))
    return json.loads(str(first["about"]))["names"] == names and all(
        f"derived/{name}" in first for name in outputs
    )


def refile(store: Store, prior: Prior) -> None:
    """A periodic parameter was filed on either side of its seam, and called on the input's."""
    for record in store.others([]) if prior.periods.any() else ():
        if (record["point"] != (ran := prior.wrapped(record["point"]))).any():
            store.add(record | {"point": ran})


def _derived_among_products(shared: Record, vector: Array) -> Record:
    shapes = json.loads(str(shared["layout"]))
    parts = np.split(vector, np.cumsum([prod(shape) for shape in shapes.values()])[:-1])
    pairs = zip(shapes.items(), parts, strict=True)
    return {key: part.reshape(shape) for (key, shape), part in pairs if key.startswith("derived/")}


def upgraded(model: Model, shared: Record, record: Record) -> Record:
    """A record of either format, in the present one. `shared` is the first of its store."""
    if "failure" in record:
        return record
    if not (np.abs(record["loglikes"]) < HUGE).all():
        return {**record, "failure": np.array("a likelihood returned a huge value or none")}
    if "layout" in shared and "costs" not in shared and "products" in record:
        return _derived_among_products(shared, record["products"]) | record
    if "constants" not in record:
        return record
    record = dict(record)
    names = [
        name
        for name in model.likelihood
        if f"{name}/residuals" in record or f"{name}/mean" in record
    ]
    record |= {
        f"{name}/constant": row for name, row in zip(names, record.pop("constants"), strict=True)
    }
    outputs = [name for name in model.output_params if not name.startswith("chi2__")]
    # Outputs that only a function names came last, in an order that each process chose anew.
    declared = sum(name in model.derived_params for name in outputs)
    known = outputs[:declared] if len(outputs) > declared + 1 else outputs
    return record | {
        f"derived/{n}": np.array(v) for n, v in zip(known, record.pop("derived"), strict=False)
    }
