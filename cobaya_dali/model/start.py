"""What an input says about where its posterior is, and how wide."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.model import Model
from cobaya.tools import resolve_packages_path

from cobaya_dali.arrays import Array
from cobaya_dali.core import blocks
from cobaya_dali.errors import DALIError
from cobaya_dali.files.covmat import read_covmat
from cobaya_dali.model.models import forecasts
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.tuning import Planning

log = logging.getLogger("dali")

# Some parameters' names, and their covariance.
Shape = tuple[Sequence[str], Array]


def fiducial_values(model: Model, prior: Prior) -> dict[str, float]:
    """The sampled parameters' values in the forecasts. The first forecast has the last word."""
    values: dict[str, float] = {}
    for likelihood in reversed(forecasts(model).values()):
        values |= {name: v for name, v in likelihood.fiducial.items() if name in prior.names}
    for name, low, high in zip(prior.names, prior.lower, prior.upper, strict=True):
        if name in values and not low <= values[name] <= high:
            raise DALIError(
                f"The fiducial {name} = {values[name]:g} is outside its prior [{low:g}, {high:g}]. "
                "Move it, or widen the prior."
            )
    return values


def starting_points(
    model: Model, prior: Prior, rng: np.random.Generator, guess: Mapping[str, float]
) -> Iterator[Array]:
    """The fiducial, a `guess`, or the middle of `ref` or the prior; then random points like it."""
    fiducial = fiducial_values(model, prior)
    references = model.prior.ref_pdf
    sources = [
        fiducial.get(name, pdf if isinstance(ref, Real) and np.isnan(float(ref)) else ref)
        for name, ref, pdf in zip(prior.names, references, prior.pdfs, strict=True)
    ]
    middle = np.array([s.median() if hasattr(s, "median") else s for s in sources], dtype=float)
    if len(fiducial) == len(prior.names):
        if not prior.allows(middle[None])[0]:
            raise DALIError("An external prior excludes the fiducial point. Move one of them.")
        yield middle
        return
    guessed = [fiducial.get(n, guess.get(n, x)) for n, x in zip(prior.names, middle, strict=True)]
    trials = [np.array(guessed), middle] if guess else [middle]
    for attempt in range(2000):
        drawn = [s.rvs(random_state=rng) if hasattr(s, "rvs") else s for s in sources]
        free = np.array([name not in fiducial for name in prior.names])
        trials.append(drawn + free * prior.widths * 0.002 * attempt * rng.normal(size=len(free)))
        if attempt % 50 == 49 and prior.allows(np.array(trials)).sum() >= Planning.START_ATTEMPTS:
            break
    yield from np.array(trials)[prior.allows(np.array(trials))][: Planning.START_ATTEMPTS]
    # Far from the peak χ² can be so huge that it passes for a failure, so the prior is tried too.
    own = np.random.default_rng(0)
    spread = prior.draw(Planning.START_ATTEMPTS, own)
    spread = np.where([name in fiducial for name in prior.names], middle, spread)
    yield from spread[prior.allows(spread)]


def guessed_steps(model: Model, prior: Prior) -> Array:
    """A first guess of each parameter's width: its `proposal`, or a small part of its prior."""
    proposals = model.parameterization.get_sampled_params_proposals()
    pairs = zip(prior.names, prior.widths, strict=True)
    return np.array([float(proposals[name] or 0.003 * width) for name, width in pairs])


def read_shape(model: Model, covmat: Any, names: Sequence[str] | None) -> Shape | None:
    """The option `covmat` as `mcmc` reads it: a file, `auto`, or a matrix over `names`."""
    if isinstance(covmat, str) and covmat.lower() == "auto":
        found = model.get_auto_covmat()
        log.info("`covmat: auto` finds %s.", found["name"] if found else "none")
        covmat = Path(found["folder"], found["name"]) if found else None
    if covmat is None:
        return None
    if isinstance(covmat, str | os.PathLike):
        packages = str(model.info().get("packages_path") or resolve_packages_path())
        names, covmat = read_covmat(str(covmat).replace("{packages_path}", packages))
    matrix, names = np.atleast_2d(np.asarray(covmat, dtype=float)), list(names or ())
    if matrix.shape != (len(names),) * 2:
        raise DALIError(
            f"`covmat` has shape {matrix.shape}, for {len(names)} names. Give a square, and its "
            "parameters in `covmat_params` or in the file's first line."
        )
    renames = model.parameterization.sampled_params_renames()
    known = {
        p: next((n for n in (p, *others) if n in names), None) for p, others in renames.items()
    }
    places = {p: names.index(name) for p, name in known.items() if name}
    matrix = matrix[np.ix_(*[list(places.values())] * 2)]
    if not places:
        raise DALIError("`covmat` holds none of the sampled parameters. Check its names.")
    if np.isnan(blocks.cholesky(blocks.as_blocks(matrix, "`covmat`"))).any():
        raise DALIError("`covmat` is not positive definite. Mend it, or leave it out.")
    return list(places), matrix


def probe_steps(model: Model, prior: Prior, covmat: Shape | None, slow: Array) -> Array:
    """A first step for each parameter, as rows: from a `covmat`, `proposal`, `ref` or the prior."""
    proposals, lengths = model.parameterization.get_sampled_params_proposals(), []
    for name, ref, pdf in zip(prior.names, model.prior.ref_pdf, prior.pdfs, strict=True):
        half = float(np.ptp(pdf.ppf([0.25, 0.75])))
        spread = min(np.ptp(ref.ppf([0.31, 0.69])), half / 20) if hasattr(ref, "ppf") else 0.0
        lengths.append(
            min(
                Planning.PROBE_WIDTHS * float(proposals[name] or spread)
                or Planning.PROBE_SHARE * half,
                half,
            )
        )
    steps = np.diag(lengths)
    if covmat:
        # In a triangle with the slow parameters first, the later steps leave the theory alone.
        places = np.array([prior.names.index(name) for name in covmat[0]])
        order = np.argsort(~np.isin(places, slow), kind="stable")
        root = np.linalg.cholesky(covmat[1][np.ix_(order, order)])
        steps[np.ix_(places[order], places[order])] = Planning.PROBE_WIDTHS * root.T
    return steps


def is_forecast(model: Model, prior: Prior, likelihoods: Sequence[str]) -> bool:
    """Whether all these `likelihoods` peak at the first starting point by construction."""
    mocks = forecasts(model)
    values = fiducial_values(model, prior) | model.parameterization.constant_params()
    return all(
        name in mocks and all(values.get(k) == v for k, v in mocks[name].fiducial.items())
        for name in likelihoods
    )
