"""A surrogate in words, for `cobaya-dali info`."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from cobaya_dali.core.significance import tests_in_words
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.errors import DALIError, describe, require_known
from cobaya_dali.forecast.draws import samples
from cobaya_dali.forecast.fisher import errors, figure_of_merit, in_words

# Without a chosen pair, figures of merit are shown for all pairs of up to so many parameters.
ALL_PAIRS_UP_TO = 5


def described(surrogate: Surrogate, pairs: Sequence[Sequence[str]]) -> Iterator[str]:
    for name in (name for pair in pairs for name in pair):
        require_known(name, surrogate.names, "parameter")
    held = [like.name for like in surrogate.likelihoods]
    if surrogate.products:
        held += list(dict.fromkeys(key.split("/")[0] for key in surrogate.products.layout))
    yield f"Holds: {', '.join(held)}"
    yield f"Form {surrogate.form}, order {surrogate.order}, from {surrogate.n_calls} model calls."
    if surrogate.left_exact:
        yield f"Likelihoods left exact, and not in the file: {', '.join(surrogate.left_exact)}"
    yield from _parameters(surrogate)
    for mode in surrogate.modes:
        peak = describe(list(mode.peak), np.array(list(mode.peak.values())))
        yield f"A mode with {mode.mass:.1%} of the mass: {peak}"
    yield from _merits(surrogate, pairs)
    yield from (f"\n{line}" for line in tests_in_words(surrogate.provenance.get("tests", {})))
    yield "\nProvenance (the whole input is in `cobaya_dali.load(FILE).provenance`):"
    for key in ("created", "step", "route", "versions", "options", "failures", "evidence", "exact"):
        if value := surrogate.provenance.get(key):
            listed = isinstance(value, dict) and ", ".join(
                f"{k} {v}" for k, v in value.items() if v is not None
            )
            yield f"  {key}: {listed or value}"
    if surrogate.uncorrected:
        yield f"\nThe file alone: {surrogate.uncorrected}"
    yield f"\n{surrogate.assessment}"
    if codes := surrogate.assessment.codes:
        yield f"Codes: {', '.join(codes)}"


def _parameters(surrogate: Surrogate) -> Iterator[str]:
    fisher, width = errors(surrogate), max(9, *map(len, surrogate.names))
    yield f"\n{'parameter':{width}}{'centre':>14}{'Fisher error':>14}{'conditional':>14}  prior"
    for name, centre in zip(surrogate.names, surrogate.centre, strict=True):
        numbers = f"{centre:14.6g}{fisher.marginal[name]:14.4g}{fisher.conditional[name]:14.4g}"
        entry = surrogate.params[name]
        periodic = ", periodic" if entry.get("periodic") else ""
        yield f"{name:{width}}{numbers}  {entry['prior']}{periodic}"
    for direction in fisher.unconstrained:
        yield f"The Fisher matrix does not constrain the direction {in_words(direction)}."
    for name, source in surrogate.priors.items():
        yield f"External prior {name}: {source}"
    if derived := [name for part in surrogate.derived for name in part.names]:
        yield f"Derived: {', '.join(derived)}"


def _merits(surrogate: Surrogate, pairs: Sequence[Sequence[str]]) -> Iterator[str]:
    if surrogate.left_exact:
        yield "\nNo figures of merit, since the file does not hold every likelihood."
    elif not pairs and len(surrogate.names) > ALL_PAIRS_UP_TO:
        yield "\nFor a figure of merit, name two parameters with --pair."
    elif pairs := pairs or list(combinations(surrogate.names, 2)):
        try:
            posterior = samples(surrogate)
        except DALIError as refusal:
            yield f"\nNo figures of merit: {refusal}"
            return
        yield f"\n{'figure of merit':30}{'ellipse':>12}{'contour':>12}"
        for first, second in pairs:
            merit = figure_of_merit(surrogate, first, second, posterior=posterior)
            yield f"{first + ', ' + second:30}{merit.ellipse:12.4g}{merit.contour:12.4g}"
