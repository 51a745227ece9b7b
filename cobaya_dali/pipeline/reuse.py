"""Turning an earlier run's calls into this run's: the new likelihoods run on the old products."""

import json
import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.log import LoggedError, NoLogging

from cobaya_dali.arrays import Array
from cobaya_dali.core.surrogate import Products
from cobaya_dali.expansion.calls import Call
from cobaya_dali.expansion.store import Record, Store
from cobaya_dali.model.start import guessed_steps
from cobaya_dali.pipeline.caller import Service, held_in
from cobaya_dali.pipeline.earlier import Earlier
from cobaya_dali.pipeline.ledger import Ledger
from cobaya_dali.pipeline.plan import Plan
from cobaya_dali.pipeline.runs import SAME_CHI2, blank_products
from cobaya_dali.theories import boltzmann
from cobaya_dali.theories.expanded_theory import ExpandedTheory, input_table, slices_of

log = logging.getLogger("dali")

# Calls that are read at a time, and in all: a fit gains little from more, and slows down.
CHUNK, MOST_BORROWED = 50, 600
# Two calls at one point may differ by this share, as they do between processors.
SAME_PRODUCTS = 1e-6


class Unusable(Exception):
    """Why the calls of an earlier run do not serve this one."""


def split(vector: Array, layout: Mapping[str, Sequence[int]]) -> dict[str, Array]:
    """Views of each product in a `vector`."""
    return {key: vector[part].reshape(layout[key]) for key, part in slices_of(layout).items()}


def _require_same(new: Mapping[str, Array], old: Mapping[str, Array]) -> None:
    """The last guard against a change that no digest sees, such as one to an installed package."""
    for key, values in new.items():
        if (
            key in old
            and old[key].shape == values.shape
            and not np.allclose(
                old[key],
                values,
                SAME_PRODUCTS,
                SAME_PRODUCTS * np.abs(np.nan_to_num(values)).max(initial=0),
                equal_nan=True,
            )
        ):
            raise Unusable(f"the theory now gives another {key} at the same point")


class Borrower:
    """Enters into the `ledger` what earlier runs have computed. `first` is its own first call."""

    def __init__(self, ledger: Ledger, plan: Plan, first: Call, rng: np.random.Generator) -> None:
        self._ledger, self._plan, self._first, self._rng = ledger, plan, first, rng
        self._prior, self._model = ledger.calls.prior, ledger.model

    def borrow(self, run: Earlier) -> list[Call]:
        calls, borrowed, reasons = self._ledger.calls, list[Call](), list[str]()
        own = calls.store and calls.store.folder.resolve()
        same = Store.find(run.store, [self._ledger.identity])
        for folder in (folder for folder in run.folders if folder.resolve() != own):
            skipped = Counter[str]()
            try:
                records = self._records(folder, bool(same and same.folder == folder), skipped)
                room = max(MOST_BORROWED - len(calls.borrowed), 0)
                borrowed += calls.borrow(list(islice(records, room)))
                reasons += ["the rest, which a fit does not need"] if next(records, None) else []
            except Unusable as reason:
                reasons.append(str(reason))
            reasons += [f"{count} that {why}" for why, count in skipped.items() if count]
        why = "; ".join(dict.fromkeys(reasons))
        if borrowed:
            log.info("Reusing %d calls of %s%s.", len(borrowed), run.name, why and f" (not: {why})")
        elif why or not run.folders:
            log.info("No call of %s is reused: %s.", run.name, why or "it has stored none")
        return borrowed

    def _records(self, folder: Path, same_model: bool, skipped: Counter[str]) -> Iterator[Record]:
        store, shared = Store(folder), self._ledger.shared
        first = next((record for record in store.firsts() if "failure" not in record), None)
        if first is None or "about" not in first:
            raise Unusable("its store does not say which theory made its calls")
        if same_model and str(first.get("layout")) == str(shared.get("layout")):
            for record in store.others([]):
                point = self._prior.into_bounds(record["point"][None])
                if self._prior.allows(point)[0]:
                    yield record | {"point": point[0]}
                else:
                    skipped["lie outside the prior"] += 1
            return
        about = json.loads(str(first["about"]))
        theirs = self._products_of(first, about)
        self._check_own_call()
        self._serve(theirs)
        offset = self._offset(store, theirs)
        records = (record for record in store.others([]) if "products" in record)
        while chunk := list(islice(records, CHUNK)):
            points = self._points(np.array([record["point"] for record in chunk]), about["names"])
            inputs = input_table(self._prior.column(name, points) for name in sorted(theirs.inputs))
            recorded = np.array([record["inputs"] for record in chunk])
            if inputs.shape != recorded.shape or not np.allclose(inputs, recorded, 1e-12, 0):
                raise Unusable("the theory's inputs now follow from the parameters in another way")
            allowed = self._prior.allows(points)
            skipped["lie outside the prior"] += int((~allowed).sum())
            vectors = np.array([record["products"] for record in chunk])[allowed] + offset
            yield from self._replayed(theirs, points[allowed], vectors, recorded[allowed])

    def _products_of(self, first: Record, about: dict[str, Any]) -> Products:
        """What the earlier calls hold, if that is of this theory and answers all its requests."""
        held, shared, plan = held_in(first), self._ledger.shared, self._plan
        if "about" not in shared:
            raise Unusable("this run's own store is of format 1, and does not identify its theory")
        ours = json.loads(str(shared["about"]))["theories"]
        if not (held and plan.held):
            raise Unusable("the model has changed, and has no theory whose products are recorded")
        if set(held["theories"]) != set(plan.theories):
            raise Unusable(f"they hold the products of {', '.join(held['theories'])}")
        for name in plan.theories:
            for aspect, digest in ours[name].items():
                if about["theories"][name][aspect] != digest:
                    raise Unusable(f"{name} differs in its {aspect}")
        if unserved := plan.held.get("unserved"):
            raise Unusable(f"{', '.join(unserved)} takes more than arrays from the theory")
        lacking = [name for name in plan.held["derived"] if name not in held["derived"]]
        lacking += [key for key in plan.held["answers"] if key not in held["answers"]]
        lacking += [
            f"{name} as it is asked for now"
            for name, requests in plan.held["requests"].items()
            if sorted(requests) != sorted(held["requests"].get(name, ()))
            and any(map(json.loads, requests))
        ]
        for code in (c for c in plan.wiring.components(plan.theories) if hasattr(c, "requested")):
            lacking += filter(
                None, [boltzmann.shortfall(held["boltzmann"] or {}, code.requested())]
            )
        if lacking:
            raise Unusable(f"they do not hold {lacking[0]}")
        return blank_products(first, plan)

    def _offset(self, store: Store, theirs: Products) -> Array | float:
        """What the earlier spectra lack of ours, at a point where both runs have called.

        A Boltzmann code's last digits depend on the highest multipole that it is asked for.
        """
        own, held = self._first.record(), self._plan.held
        assert held is not None
        twins = (
            r for r in store.others([]) if np.array_equal(r.get("inputs", np.nan), own["inputs"])
        )
        if (twin := next(twins, None)) is None:
            return 0.0
        layout = json.loads(str(self._ledger.shared["layout"]))
        offset = np.zeros_like(twin["products"])
        new, old = split(own["products"], layout), split(twin["products"], theirs.layout)
        if not held["boltzmann"]:
            _require_same(new, old)
        for key, part in split(offset, theirs.layout).items():
            if key in new and key.partition("/")[0] in boltzmann.SPECTRA:
                end = min(len(part), len(new[key]))
                part[:end] = new[key][:end] - old[key][:end]
        return offset

    def _serve(self, products: Products) -> None:
        service = Service(list(self._model.likelihood), self._plan.recorded, products)
        self._ledger.pool.everywhere("serve", service)

    def _check_own_call(self) -> None:
        """Recorded products must be all that the likelihoods take from the theory."""
        call = self._first
        self._serve(blank_products(self._ledger.shared, self._plan))
        points, vector = self._prior.wrapped(call.point[None]), call.record()["products"]
        (record,) = self._ledger.pool.one("run", points, False, vector[None], True)
        if "failure" in record or 2 * np.abs(record["loglikes"] - call.loglikes).max() > SAME_CHI2:
            raise Unusable("the likelihoods take more from the theory than is recorded")

    def _points(self, theirs: Array, names: Sequence[str]) -> Array:
        """A parameter that is new scatters about the start, since no theory call depends on it."""
        prior, start = self._prior, self._first.point
        steps = (
            2 * guessed_steps(self._model, prior) * self._rng.normal(size=(len(theirs), len(start)))
        )
        outside = (start + steps < prior.lower) | (start + steps > prior.upper)
        points = start + np.where(outside, -steps, steps)
        for j, name in enumerate(prior.names):
            points[:, j] = theirs[:, names.index(name)] if name in names else points[:, j]
        return prior.into_bounds(points)

    def _replayed(
        self, theirs: Products, points: Array, vectors: Array, inputs: Array
    ) -> Iterator[Record]:
        pool, wrapped = self._ledger.pool, self._prior.wrapped(points)
        parts = np.array_split(np.arange(len(points)), pool.size)
        answers = dict(pool.map("run", [(wrapped[p], False, vectors[p], False) for p in parts]))
        records = [record for index in range(len(parts)) for record in answers[index]]
        theory = ExpandedTheory({"products": theirs}, standalone=False)
        for record, point, vector, given in zip(records, points, vectors, inputs, strict=True):
            if "trouble" in record:
                raise Unusable(str(record["trouble"]))
            if "failure" not in record:
                theory.hold(vector)
                outputs = set(self._model.output_params) & set(theirs.held["derived"])
                record |= {f"derived/{name}": np.array(theory.get_param(name)) for name in outputs}
                record |= {"products": self._in_own_layout(theory), "inputs": given}
            yield record | {"point": point}

    def _in_own_layout(self, theory: ExpandedTheory) -> Array:
        """What nobody asks for, and the earlier run lacks, is taken from this run's first call."""
        shared, held = self._ledger.shared, self._plan.held
        assert held is not None
        try:
            with NoLogging(logging.ERROR):
                arrays = theory.arrays() | boltzmann.read_products(theory, held["boltzmann"] or {})
        except LoggedError as error:
            raise Unusable(f"they do not hold {theory.refused}") from error
        vector = shared["products"].copy()
        for key, own in split(vector, json.loads(str(shared["layout"]))).items():
            found = arrays.get(key, np.empty(0))
            if key.partition("/")[0] in boltzmann.SPECTRA:
                own[: len(found)] = found[: len(own)]
            elif found.shape == own.shape:
                own[...] = found
            else:
                raise Unusable(f"they hold {key} in another shape")
        return vector
