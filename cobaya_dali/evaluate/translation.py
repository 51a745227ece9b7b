"""An earlier run's theory products, as this run would have recorded them."""

import json
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.log import LoggedError, NoLogging

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.answers import products_in, split
from cobaya_dali.evaluate.caller import held_in
from cobaya_dali.evaluate.plan import Plan
from cobaya_dali.evaluate.runs import blank_products
from cobaya_dali.files.store import Record
from cobaya_dali.theories import boltzmann
from cobaya_dali.theories.expanded_theory import ExpandedTheory
from cobaya_dali.tuning import Repeats

# CAMB and CLASS get these from the background alone, whatever else they are asked for.
BACKGROUND = (
    *("Hubble", "angular_diameter_distance", "comoving_radial_distance", boltzmann.BY_PAIR),
    *("Omega_b", "Omega_cdm", "Omega_nu_massive", "T_cmb"),
)


class Unusable(Exception):
    """Why the calls of an earlier run do not serve this one."""


class Translation:
    """From the store whose first record is `theirs`, to that of the `plan`, whose is `ours`."""

    def __init__(self, theirs: Record, ours: Record, plan: Plan) -> None:
        held = held_in(theirs)
        if not (held and plan.held):
            raise Unusable("the model has changed, and has no theory whose products are recorded")
        if set(held["theories"]) != set(plan.theories):
            raise Unusable(f"they hold the products of {', '.join(held['theories'])}")
        if unserved := plan.held.get("unserved"):
            raise Unusable(f"{', '.join(unserved)} takes more than arrays from the theory")
        if lacking := _lacking(held, plan.held, plan):
            raise Unusable(f"they do not hold {lacking[0]}")
        self._ours, self._layout = ours, json.loads(str(ours["layout"]))
        self._asked = plan.held["boltzmann"] or {}
        self._theory = ExpandedTheory({"products": blank_products(theirs, plan)}, standalone=False)
        is_retuned = held["boltzmann"] is not None and _tuning(held) != _tuning(plan.held)
        # The products whose accuracy has followed other requests, and how loosely.
        self.retuned = {
            key: Repeats.B_MODE_SLACK if key.endswith("/bb") else 1.0
            for key in self._layout
            if is_retuned and key not in BACKGROUND
        }

    def __call__(self, record: Record) -> Array:
        """What nobody asks for, and the earlier run lacks, is taken from this run's first call."""
        theory, vector = self._theory, self._ours["products"].copy()
        theory.hold(record["products"])
        try:
            with NoLogging(logging.ERROR):
                arrays = theory.arrays() | boltzmann.read_products(theory, self._asked)
        except LoggedError as error:
            raise Unusable(f"they do not hold {theory.refused}") from error
        for key, own in split(vector, self._layout).items():
            found = arrays.get(key, np.empty(0))
            if key.partition("/")[0] in boltzmann.SPECTRA:
                own[: len(found)] = found[: len(own)]
            elif found.shape == own.shape:
                own[...] = found
            else:
                raise Unusable(f"they hold {key} in another shape")
        return vector

    def asked(self, vector: Array) -> dict[str, Array]:
        """Views of the parts of one of this run's vectors that somebody asks for."""
        parts = products_in({"products": vector}, self._ours).items()
        return {k: v.reshape(-1)[boltzmann.asked_part(self._asked, k, v.size)] for k, v in parts}


def _lacking(theirs: Mapping[str, Any], ours: Mapping[str, Any], plan: Plan) -> list[str]:
    lacking = [name for name in ours["derived"] if name not in theirs["derived"]]
    states = ours.get("states", {}).items()
    lacking += [f"the state of {n}" for n, own in states if theirs.get("states", {}).get(n) != own]
    lacking += [key for key in ours["answers"] if key not in theirs["answers"]]
    lacking += [
        f"{name} as it is asked for now"
        for name, requests in ours["requests"].items()
        if sorted(requests) != sorted(theirs["requests"].get(name, ()))
        and any(map(json.loads, requests))
    ]
    for code in (c for c in plan.wiring.components(plan.theories) if hasattr(c, "requested")):
        lacking += filter(None, [boltzmann.shortfall(theirs["boltzmann"] or {}, code.requested())])
    return lacking


def _tuning(held: Mapping[str, Any]) -> tuple[Any, ...]:
    """The requests from which a Boltzmann code sets its accuracy. Its own grid in k is none."""
    requests = {
        key: {name: value for name, value in options.items() if name != "k"}
        for key, options in (held["boltzmann"] or {}).items()
        if key not in BACKGROUND
    }
    return requests, "sigma8" in held["derived"]
