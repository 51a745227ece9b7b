"""The chain of a build, with every column that Cobaya's own would have."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cobaya_dali.active.error import lowered
from cobaya_dali.active.stopping import DEFAULT_ACCURACY, MISFIT_SLACK
from cobaya_dali.active.two_stage import Content
from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.evaluate.cache import Call, points_of
from cobaya_dali.evaluate.plan import Plan
from cobaya_dali.evaluate.watch import Replan
from cobaya_dali.options import Options
from cobaya_dali.posterior.correction import reweighted
from cobaya_dali.posterior.derived import derived_at
from cobaya_dali.posterior.functions import as_column
from cobaya_dali.posterior.modes import mixed_rows
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.sampling import DEFAULT_ESS, Chain, sample
from cobaya_dali.results.assembly import Built, with_own_error
from cobaya_dali.results.posterior import Joined

log = logging.getLogger("dali")

# Runs that weight a chain: as many as take so many seconds, within these limits.
CORRECTION_SECONDS, CORRECTION_RUNS = 600.0, (3000, 14_000)
# If weights fail, the real likelihoods are sampled: to this effective size, in about so many runs.
LIVE_ESS, LIVE_RUNS = 8000, 150_000
LEAST_EFFICIENCY = 0.3
# Quantiles in a heavy tail are noisy, and get a chain up to so many times longer.
LONGEST = 6


@dataclass(frozen=True, eq=False)
class Table:
    """A `chain` with its `columns`, by Cobaya's names, and the `surrogate` with its verdict."""

    surrogate: Surrogate
    chain: Chain
    columns: dict[str, Array]


def chain_of(
    target: Target, start: Array, ess: int | None, options: Options, *, settled: bool
) -> Chain:
    """By default as long as the `accuracy` needs."""
    finer = float(np.clip(DEFAULT_ACCURACY / options.accuracy, 1, 5)) ** 2
    usual = int((1 if target.costly else 2) * DEFAULT_ESS * finer)
    rng = np.random.default_rng([options.seed, 2])
    chain = sample(target, start, ess or usual, rng, settled=settled)
    excess = chain.error / max(options.accuracy, DEFAULT_ACCURACY / 5)
    # A chain that fell short of its size is slow, and a second one would fall short too.
    if ess or excess < 1 or not chain.converged or chain.ess < 0.9 * usual:
        return chain
    longer = int(usual * min(2 * excess**2, LONGEST))
    return sample(target, chain.points, longer, rng, settled=True)


def sampled(joined: Joined, ess: int | None, rng: np.random.Generator) -> Table:
    tables = [_of_mode(built, ess, rng) for built in joined.modes]
    surrogate = joined.surrogate([table.surrogate for table in tables])
    if not joined.cells:
        return replace(tables[0], surrogate=surrogate)
    points = [np.column_stack([t.columns[name] for name in surrogate.names]) for t in tables]
    weights = [t.columns["weight"] * joined.inside(k, points[k]) for k, t in enumerate(tables)]
    rows = mixed_rows(weights, joined.masses, rng)
    columns = {n: np.concatenate([t.columns[n] for t in tables])[rows] for n in tables[0].columns}
    each = min(table.chain.ess / len(table.columns["weight"]) for table in tables)
    chain = replace(tables[0].chain, points=np.vstack(points)[rows], ess=each * len(rows))
    return Table(surrogate, chain, columns)


def _of_mode(built: Built, ess: int | None, rng: np.random.Generator) -> Table:
    options, own = built.plan.options, built.of_terms
    chain = built.chain or chain_of(built.target, built.draws, ess, options, settled=False)
    surrogate, real = built.with_chain(chain, noise=True).surrogate, None
    # Runs on an expanded theory that is itself wrong would correct nothing.
    worthwhile = built.assessment.verdict != "unreliable"
    if (
        own
        and worthwhile
        and not (
            own.verdict == "reliable"
            and max(own.error or 0, np.hypot(own.misfit or 0, own.scatter or 0) / MISFIT_SLACK)
            <= options.accuracy
        )
    ):
        try:
            chain, real = _corrected(built, chain, ess or DEFAULT_ESS, rng)
            surrogate = _judged_corrected(built, chain, surrogate)
        except Replan as trouble:
            # The calls are made, and the terms have a verdict of their own.
            reason = f"Its chain could not be corrected. {trouble.reason}: set `route: residuals`."
            surrogate = replace(
                surrogate, assessment=lowered(surrogate.assessment, "approximate", reason)
            )
    moved = np.flatnonzero(np.diff(chain.points, axis=0, prepend=np.nan).any(axis=1))
    points = chain.points[moved]
    loglikes = loglikes_of(built.plan, built.content, points)
    if real is not None:
        loglikes |= dict(zip(built.levels.runs.names, real(points).T, strict=True))
    columns = {"weight": np.diff(moved, append=len(chain.points)).astype(float)}
    return Table(
        surrogate, chain, columns | _columns(built, points, loglikes, derived_at(surrogate, points))
    )


def _judged_corrected(built: Built, chain: Chain, alone: Surrogate) -> Surrogate:
    """With the verdict on the corrected `chain`, beside that on the terms `alone`."""
    reason = (
        f"The chain was corrected with runs of {', '.join(built.levels.runs.names)}; "
        f"the file alone is {alone.verdict}."
    )
    assessment = lowered(with_own_error(built.assessment, chain, noise=True), "reliable", reason)
    assessment = built.judged(assessment, chain.points, terms=False).surrogate.assessment
    return replace(alone, assessment=assessment, uncorrected=alone.assessment)


def _corrected(
    built: Built, chain: Chain, ess: int, rng: np.random.Generator
) -> tuple[Chain, Density]:
    """A chain of the real likelihoods, and the function that gives their values at its rows."""
    runs, content, seconds = built.levels.runs, built.content, built.plan.seconds_per_run + 1e-4
    known: dict[bytes, Array] = {}

    def real(points: Array) -> Array:
        if new := [x for x in points if x.tobytes() not in known]:
            values = runs.loglikes(content.predict, np.array(new))
            known.update(zip((x.tobytes() for x in new), values, strict=True))
        return np.array([known[x.tobytes()] for x in points])

    logpost = built.prior.times(lambda x: content.direct.loglike(x) + real(x).sum(axis=1))
    count = int(min(np.clip(CORRECTION_SECONDS / seconds, *CORRECTION_RUNS), 3 * ess + 1000))
    log.info(
        "The terms are not good enough, so %d runs of the likelihoods correct the chain.", count
    )
    weighted = reweighted(built.target, logpost, chain.points, count, rng)
    if weighted.converged and weighted.ess > LEAST_EFFICIENCY * count:
        return weighted, real
    if LIVE_RUNS * seconds > CORRECTION_SECONDS:
        return weighted, real
    log.info("Their weights are too uneven, so the likelihoods themselves are sampled.")
    start = np.vstack([weighted.points[:: len(weighted.points) // 300 + 1], built.draws[:300]])
    live = Target(logpost, built.prior.natural, costly=True)
    return sample(live, start, min(ess, LIVE_ESS), rng, settled=False), real


def loglikes_of(plan: Plan, content: Content, points: Array) -> dict[str, Array]:
    found = {name: np.zeros(len(points)) for name in plan.model.likelihood}
    for terms in filter(None, (content.direct, content.served)):
        found |= {name: -term.chi2(points) / 2 for name, term in terms.by_name.items()}
    return found


def exact_columns(built: Built, calls: Sequence[Call]) -> dict[str, Array]:
    """The columns at answered `calls`, from their own values."""
    model, records = built.plan.model, [call.record() for call in calls]
    loglikes = dict(zip(model.likelihood, np.transpose([c.loglikes for c in calls]), strict=True))
    derived = {
        name: as_column([record.get(f"derived/{name}", np.array(np.nan))[()] for record in records])
        for name in model.output_params
    }
    return _columns(built, points_of(calls), loglikes, derived)


def _columns(
    built: Built, points: Array, loglikes: Mapping[str, Array], derived: Mapping[str, Array]
) -> dict[str, Array]:
    """All of a chain's columns but the weight."""
    model, prior = built.plan.model, built.prior
    known = {name: np.full(len(points), np.nan) for name in model.output_params}
    known |= derived
    labels: dict[str, Array] = {}
    for name, like in model.likelihood.items():
        for label in {name, *like.type_list}:
            labels[f"chi2__{label}"] = labels.get(f"chi2__{label}", 0) - 2 * loglikes[name]
    known |= labels
    columns = dict(zip(prior.names, prior.wrapped(points).T, strict=True))
    columns |= {n: np.array(prior.derived(n, points, known), float) for n in model.derived_params}
    priors = dict(zip(model.prior, prior.parts(points), strict=True))
    columns |= {f"minuslogprior__{name}": -values for name, values in priors.items()}
    columns |= {f"chi2__{name}": -2 * values for name, values in loglikes.items()}
    columns["minuslogprior"] = -np.sum(list(priors.values()), axis=0)
    columns["chi2"] = -2 * np.sum(list(loglikes.values()), axis=0)
    return columns | {"minuslogpost": columns["minuslogprior"] + columns["chi2"] / 2}
