"""New surrogates from old ones, without a model call."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from cobaya.tools import get_external_function, get_scipy_1d_pdf

from cobaya_dali.arrays import Array
from cobaya_dali.core.assessment import worst
from cobaya_dali.core.expressions import regenerated
from cobaya_dali.core.frames import Affine, with_frames
from cobaya_dali.core.modes import Mode
from cobaya_dali.core.polynomial import Polynomial
from cobaya_dali.core.surrogate import Likelihood, Response, Surrogate
from cobaya_dali.core.terms import Squares
from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.forecast.draws import Source, chains_by_mode, loaded, target_in, warn_of_exact
from cobaya_dali.posterior.evidence import total
from cobaya_dali.posterior.hamiltonian import peak_of, walkers_on
from cobaya_dali.posterior.modes import mixed
from cobaya_dali.posterior.peak import convex_part, curvature_at, maximise, widths_at
from cobaya_dali.posterior.population import Target, scatter_about
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.tuning import MCMC
from cobaya_dali.verdict.assess import assess
from cobaya_dali.verdict.extrapolation import extrapolation
from cobaya_dali.verdict.issues import Code, Grounds, Issue

log = logging.getLogger("dali")


def combine(*sources: Source, priors: Mapping[str, Any] | None = None) -> Surrogate:
    """The joint likelihood of independent experiments, matched by parameter name.

    A prior counts once. Where the surrogates' priors for a parameter differ, give it in `priors`.
    """
    if len(sources) < 2:
        raise DALIError("Give two or more surrogates, each as an argument: combine(one, other).")
    surrogates = [loaded(source) for source in sources]
    if len({one.draws.tobytes() for one in surrogates}) < len(surrogates):
        log.warning("A surrogate is given twice, so its data count twice.")
    if sum(bool(one.cells) for one in surrogates) > 1:
        log.warning("Several of these have modes, and only those of the first are followed.")
    names = tuple(dict.fromkeys(name for one in surrogates for name in one.names))
    params, external = _merged_blocks(surrogates, priors or {})
    parts = [in_parameters(one, names) for one in surrogates]
    likelihoods: list[Likelihood] = []
    for like in (like for part in parts for like in part.likelihoods):
        taken = any(like.name == other.name for other in likelihoods)
        likelihoods.append(
            replace(like, name=f"{like.name}_{len(likelihoods) + 1}") if taken else like
        )
    first_with = [next(one for one in surrogates if name in one.names) for name in names]
    modal = next((part for part in parts if part.cells), parts[0])
    joint = replace(
        modal,
        centre=np.array(
            [one.centre[one.names.index(n)] for n, one in zip(names, first_with, strict=True)]
        ),
        fisher=np.sum([part.fisher for part in parts], axis=0),
        order=max(part.order for part in parts),
        form="+".join(dict.fromkeys(part.form for part in parts)),
        n_calls=sum(part.n_calls for part in parts),
        params=params,
        priors=external,
        likelihoods=tuple(likelihoods),
        left_exact=tuple(dict.fromkeys(name for part in parts for name in part.left_exact)),
        derived=tuple(_unrepeated([d for part in parts for d in part.derived], names)),
        coverage=tuple(region for part in parts for region in part.coverage),
        fenced=any(part.fenced for part in parts),
        walls=tuple(wall for part in parts for wall in part.walls),
    )
    return _reassessed(_with_priors(joint, priors or {}), surrogates, "combine")


def scale(surrogate: Source, factor: float) -> Surrogate:
    """Multiply ln L by `factor`, as that much more sky, or as many independent repeats, would."""
    surrogate = loaded(surrogate)
    if not 0 < factor < np.inf:
        raise DALIError(f"The scale factor must be a positive number, not {factor}.")

    def times(polynomial: Polynomial | None) -> Any:
        return polynomial and replace(polynomial, left=polynomial.left * factor)

    likelihoods = tuple(
        replace(
            like,
            term=like.term.scaled(factor),
            ceiling=None if like.ceiling is None else like.ceiling * factor,
            response=like.response
            and Response(times(like.response.pull), times(like.response.precision)),
        )
        for like in surrogate.likelihoods
    )
    scaled = replace(surrogate, likelihoods=likelihoods, fisher=surrogate.fisher * factor)
    return _reassessed(scaled, [surrogate], f"scale by {factor:g}")


def fix(surrogate: Source, values: Mapping[str, float]) -> Surrogate:
    """Hold some parameters at the given `values`."""
    surrogate = loaded(surrogate)
    for name, value in values.items():
        require_known(name, surrogate.names, "parameter")
        low, high = get_scipy_1d_pdf(surrogate.params[name]["prior"]).support()
        if not low <= value <= high:
            raise DALIError(f"{name} = {value} is outside its prior [{low:g}, {high:g}]. Move it.")
    names = [name for name in surrogate.names if name not in values]
    if not names:
        raise DALIError("That would fix every parameter. Use `loglike` for the value at a point.")
    params = surrogate.params | {name: {"value": float(value)} for name, value in values.items()}
    reduced = replace(in_parameters(surrogate, names, values), params=params)
    return _reassessed(reduced, [surrogate], f"fix {', '.join(values)}")


def with_priors(
    surrogate: Source,
    priors: Mapping[str, Any] | None = None,
    *,
    external: Mapping[str, Any] | None = None,
) -> Surrogate:
    """Replace parameters' `priors`, written as in Cobaya, and add `external` ones.

    An external prior of None is removed.
    """
    surrogate = loaded(surrogate)
    kept = dict(surrogate.priors)
    for name, source in (external or {}).items():
        if source is None:
            require_known(name, kept, "external prior")
            del kept[name]
        else:
            kept[name] = source if regenerated(source) else get_external_function(source, name)
    changed = _with_priors(replace(surrogate, priors=kept), priors or {})
    return _reassessed(changed, [surrogate], "change priors")


def in_parameters(
    surrogate: Surrogate, names: Sequence[str], fixed: Mapping[str, float] | None = None
) -> Surrogate:
    """The same function of the parameters `names`; those that they lack are `fixed`."""
    matrix = np.array([[new == old for old in surrogate.names] for new in names], dtype=float)
    mapping = Affine(matrix, np.array([(fixed or {}).get(name, 0.0) for name in surrogate.names]))
    return replace(
        with_frames(surrogate, lambda frame: frame.after(mapping)),
        names=tuple(names),
        centre=matrix @ surrogate.centre,
        fisher=matrix @ surrogate.fisher @ matrix.T,
        draws=surrogate.draws @ matrix.T,
    )


def _with_priors(surrogate: Surrogate, priors: Mapping[str, Any]) -> Surrogate:
    for name, prior in priors.items():
        require_known(name, surrogate.names, "parameter")
        if isinstance(prior, Mapping) and "prior" in prior:
            raise DALIError(f"Give the prior of '{name}' itself: {{'{name}': {prior['prior']}}}.")
    changed = {name: {**surrogate.params[name], "prior": prior} for name, prior in priors.items()}
    for name, entry in changed.items():
        # Bounds that do not span the old period are walls.
        if entry.get("periodic") and not np.isclose(
            _span(entry), _span(surrogate.params[name]), 1e-3, 0
        ):
            del entry["periodic"]
    return replace(surrogate, params=surrogate.params | changed)


def _span(entry: Mapping[str, Any]) -> float:
    return float(np.ptp(get_scipy_1d_pdf(entry["prior"]).support()))


def _merged_blocks(
    surrogates: Sequence[Surrogate], settled: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    params: dict[str, Any] = {}
    external: dict[str, Any] = {}
    for surrogate in surrogates:
        for name, entry in surrogate.params.items():
            other = params.setdefault(name, entry)
            if ("prior" in other) != ("prior" in entry) or other.get("value") != entry.get("value"):
                raise DALIError(
                    f"'{name}' is not sampled, fixed or defined alike in all the surrogates. Fix "
                    "it in the one that samples it, or build them in the same parameters."
                )
            if (
                "prior" in entry
                and name not in settled
                and not _same(other["prior"], entry["prior"])
            ):
                raise DALIError(
                    f"The priors of '{name}' differ: {other['prior']} and {entry['prior']}. "
                    f"Choose one with priors={{'{name}': ...}}."
                )
        for name, source in surrogate.priors.items():
            if source in external.values() and not str(source).startswith("<"):
                continue
            if external.setdefault(name, source) != source:
                raise DALIError(
                    f"Two external priors are named '{name}'. Remove one with with_priors."
                )
    return params, external


def _same(one: Any, other: Any) -> bool:
    levels = np.linspace(0, 1, 9)
    first, second = (get_scipy_1d_pdf(prior).ppf(levels) for prior in (one, other))
    return np.allclose(first, second, rtol=1e-12, atol=0)


def _unrepeated(parts: list[Any], sampled: Sequence[str]) -> list[Any]:
    """Derived parameters, each from the first surrogate that has it."""
    seen, kept = set(sampled), []
    for part in parts:
        columns = [index for index, name in enumerate(part.names) if name not in seen]
        seen.update(part.names)
        if columns:
            values = part.values.columns(columns) if len(columns) < len(part.names) else part.values
            kept.append(replace(part, names=tuple(part.names[c] for c in columns), values=values))
    return kept


def _reassessed(surrogate: Surrogate, sources: Sequence[Surrogate], step: str) -> Surrogate:
    """Find the new posterior, and give it a verdict that claims no more than is known."""
    for source in sources:
        source.loglike(source.centre)
    given, rng = Prior.of(surrogate), np.random.default_rng(0)
    warn_of_exact(surrogate)
    if surrogate.cells:
        surrogate, draws = _with_new_masses(surrogate, target_in(surrogate, given), rng)
        centre = surrogate.centre
    else:
        centre = _new_peak(surrogate, given.centred_on(surrogate.centre), rng)
    prior = given.centred_on(centre)
    target = target_in(surrogate, prior)
    widths = widths_at(target.logpost, centre, prior.largest_scales)
    if not surrogate.cells:
        walkers = walkers_on(
            target, scatter_about(centre, widths / 2, target.logpost, rng), rng, 500
        )
        for temperature in (*MCMC.HOT, 1.0):
            walkers.settle(temperature)
        draws = prior.wrapped(rng.permutation(walkers.draw(4000)))
    verdicts = " and ".join(dict.fromkeys(source.of_terms.verdict for source in sources))
    limit = worst("approximate", *(source.of_terms.verdict for source in sources))
    untested = Issue(Code.DERIVED_FILE, limit=limit, facts={"step": step, "verdicts": verdicts})
    strays = extrapolation(draws, surrogate.outside(draws))
    tested = assess(Grounds((untested, *strays)))
    if strays:
        log.warning("%s", tested)
    fisher = surrogate.fisher
    if any(_has_moved(source, surrogate, centre) for source in sources):
        fisher = _fisher_at(surrogate, centre, 1e-3 * widths)
    provenance = {"step": step, "from": [source.provenance for source in sources]}
    return replace(
        surrogate,
        centre=prior.wrapped(centre),
        fisher=fisher,
        draws=draws[:512],
        assessment=tested,
        uncorrected=None,
        # Its verdict and its fixed parameters were those of another posterior.
        products=None,
        provenance=provenance,
    )


def _with_new_masses(
    surrogate: Surrogate, target: Target, rng: np.random.Generator
) -> tuple[Surrogate, Array]:
    """Its modes weighed anew and its centre at the heaviest; and a sample."""
    assert surrogate.cells is not None
    chains, integrals = chains_by_mode(surrogate, 4000, rng)
    masses, modes = total(integrals)[1], [replace(mode, mass=0.0) for mode in surrogate.modes]
    peaks = [peak_of(target, chain.points, rng) for chain in chains]
    for chain, peak, mass in zip(chains, peaks, masses, strict=True):
        named = dict(zip(surrogate.names, peak.tolist(), strict=True))
        modes[surrogate.cells(chain.points[:1])[0]] = Mode(named, float(mass))
    start = dict(zip(surrogate.names, surrogate.centre.tolist(), strict=True))
    modes = [Mode({n: mode.peak.get(n, x) for n, x in start.items()}, mode.mass) for mode in modes]
    weighed = replace(surrogate, modes=tuple(modes), centre=peaks[masses.argmax()])
    return weighed, mixed(chains, masses, rng).points


def _has_moved(source: Surrogate, derived: Surrogate, centre: Array) -> bool:
    values = dict(zip(derived.names, centre, strict=True))
    point = [values.get(name, derived.params[name].get("value")) for name in source.names]
    return bool(((point - source.centre) ** 2 * np.diag(source.fisher)).max() > 1e-4)


def _fisher_at(surrogate: Surrogate, centre: Array, steps: Array) -> Array:
    """From the residuals' slopes in the papers' form; in the others, from the curvature."""
    if surrogate.form != "paper" or surrogate.cells:
        return convex_part(curvature_at(surrogate.loglike, centre, steps), steps)
    fisher = np.zeros_like(surrogate.fisher)
    for term in surrogate.terms:
        assert isinstance(term, Squares)
        change = term.basis.at(centre + np.diag(steps)) - term.basis.at(centre - np.diag(steps))
        slopes = change @ term.factor.T / (2 * steps[:, None])
        fisher += slopes @ slopes.T
    return fisher


def _new_peak(surrogate: Surrogate, prior: Prior, rng: np.random.Generator) -> Array:
    """The old centre if it is still the peak, as a forecast's is."""
    logpost = target_in(surrogate, prior).logpost
    inside = np.clip(surrogate.centre, prior.lower, prior.upper)
    drawn = prior.draw(2000, rng)
    trials = np.vstack([inside, prior.into_bounds(drawn)])
    values = logpost(trials)
    if not np.isfinite(values).any():
        raise DALIError("The priors exclude every point that was tried. Widen them.")
    start = inside if np.isfinite(values[0]) else trials[values.argmax()]
    peak = maximise(logpost, start, prior.lower, prior.upper, prior.largest_scales)
    return start if np.diff(logpost(np.array([start, peak])))[0] < 1e-6 else peak
