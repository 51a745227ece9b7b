"""Making a call again, and the parts of a call's record that must then come out the same."""

import json
from collections.abc import Mapping, Sequence

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.agreement import LOGLIKES, RESIDUALS, Answers
from cobaya_dali.files.store import Record
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.theories.expanded_theory import slices_of
from cobaya_dali.tuning import Repeats


def nudged(point: Array, times: int, prior: Prior) -> Array:
    """Towards the middle of the prior, so that it stays inside."""
    if not times:
        return point
    middle = np.array([pdf.median() for pdf in prior.pdfs])
    sizes = np.where(point, np.abs(point), prior.widths)
    return point + times * Repeats.NUDGE * sizes * np.where(point > middle, -1, 1)


def split(vector: Array, layout: Mapping[str, Sequence[int]]) -> dict[str, Array]:
    """Views of each product in a `vector`."""
    return {key: vector[part].reshape(layout[key]) for key, part in slices_of(layout).items()}


def products_in(record: Record, first: Record) -> dict[str, Array]:
    """By name. `first` is the first record of its store."""
    if "products" not in record:
        return {}
    return split(record["products"], json.loads(str(first["layout"])))


def answers_in(record: Record | None, first: Record) -> Answers:
    if not record or "failure" in record:
        return {}
    kinds = ("/" + RESIDUALS, "/mean", "/covariance")
    own = {k: v for k, v in record.items() if k.startswith("derived/") or k.endswith(kinds)}
    return {LOGLIKES: record["loglikes"], **own, **products_in(record, first)}
