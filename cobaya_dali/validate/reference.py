"""The three kinds of exact posterior that a surrogate is validated against."""

import logging
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.caller import Caller
from cobaya_dali.evaluate.objective import Objective
from cobaya_dali.evaluate.workers import Pool
from cobaya_dali.files.chains import read_chains
from cobaya_dali.files.paths import PathName
from cobaya_dali.files.run_record import RunRecord
from cobaya_dali.posterior.circle import middles_of
from cobaya_dali.posterior.population import Population, Target
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.quantiles import LEVELS, Marginals, effective_size, moments
from cobaya_dali.progress import Progress
from cobaya_dali.validate.compare import Summary
from cobaya_dali.validate.ensemble import TRUSTED_LENGTH, Ensemble

log = logging.getLogger("dali")

FEWEST_WEIGHTED = 30


@dataclass(frozen=True, eq=False)
class Reference:
    """A weighted sample with its exact log-posteriors. `words` describe its convergence.

    Its `summary` is of periodic parameters within half a period of `middle`.
    """

    kind: str
    points: Array
    weights: Array
    logpost: Array
    middle: Array
    summary: Summary
    converged: bool
    words: str
    ess: float
    calls: int
    seconds: float | None
    history: list[tuple[int, float]] = field(default_factory=list)


class _Replay:
    """An exact likelihood that writes down its answers.

    emcee is seeded, so a second run asks for the same points in the same order, and is answered
    from the file up to where the first one stopped.
    """

    def __init__(self, loglike: Density, path: Path, dimension: int) -> None:
        self._loglike, self._path, self.calls = loglike, path, 0
        self._known = np.empty((0, dimension + 1))
        if path.exists():
            raw = np.fromfile(path)
            self._known = raw[: len(raw) - len(raw) % (dimension + 1)].reshape(-1, dimension + 1)
            log.info("Resuming the exact run from %d stored calls.", len(self._known))

    def __call__(self, points: Array) -> Array:
        known = self._known[self.calls : self.calls + len(points)]
        if np.array_equal(known[:, :-1], points):
            values = known[:, -1]
        else:
            if len(known) == len(points):
                log.info("The other stored calls are of another seed or release, and are dropped.")
            values, self._known = self._loglike(points), self._known[:0]
            with self._path.open("ab") as file:
                file.truncate(self.calls * 8 * known.shape[1])
                file.write(np.column_stack([points, values]).tobytes())
        self.calls += len(points)
        return values


def loglikes_on(pool: Pool[Caller], points: Array) -> Array:
    """The exact ln L. Under a `timeout` each call is a task of its own, and -inf if it is late."""
    count = len(points) if pool.timeout else min(pool.size, len(points))
    answers = dict(pool.map(Caller.loglikes, [(part,) for part in np.array_split(points, count)]))
    found = (answers[index] for index in range(count))
    return np.concatenate([[-np.inf] if values is None else values for values in found])


def by_emcee(
    pool: Pool[Caller],
    prior: Prior,
    start: Array,
    folder: Path,
    ess: int,
    max_steps: int,
    rng: np.random.Generator,
) -> Reference:
    """emcee on the exact likelihood. Its walkers are heated, to find what `start` lacks."""
    started = time.perf_counter()

    def loglike(points: Array) -> Array:
        bar.update(len(points))
        return loglikes_on(pool, prior.wrapped(points))

    replay, natural = _Replay(loglike, folder / "emcee.bin", start.shape[1]), prior.natural

    def logpost(stretched: Array) -> Array:
        points, volume = natural.back(stretched)
        return prior.times(replay)(points) + volume

    with Progress("Burning in the exact chain", None, "calls") as bar:
        walkers = Ensemble(logpost, natural(start), rng)
        walkers.anneal()
    chain = walkers.run(ess, max_steps)
    points, volume = natural.back(chain.points)
    steps, tau = chain.history[-1]
    words = (
        f"{walkers.size} walkers took {steps} steps, {steps / tau:.0f} autocorrelation "
        f"times ({TRUSTED_LENGTH} are needed), for an effective size of {chain.ess:,.0f}. "
    )
    words += "It has converged." if chain.converged else "It has NOT converged: raise --max-steps."
    middle, summary = _summarised(prior, points, None)
    return Reference(
        kind="emcee",
        points=points,
        weights=np.ones(len(points)),
        logpost=chain.logpost - volume,
        middle=middle,
        summary=summary,
        converged=chain.converged,
        words=words,
        ess=chain.ess,
        calls=replay.calls,
        seconds=time.perf_counter() - started,
        history=chain.history,
    )


def by_chains(
    root: PathName, prior: Prior, asked: float | None, rng: np.random.Generator
) -> Reference:
    """A user's chains, less the burn-in that was `asked` for, or that their record implies."""
    record = RunRecord.of(root)
    burn_in = record.burn_in(asked)
    points, weights, logpost = read_chains(root, prior.names, burn_in)
    if record.kind == "nested":
        # Its rows come in order of likelihood, and the noise is read from stretches of rows.
        order = rng.permutation(len(points))
        points, weights, logpost = points[order], weights[order], logpost[order]
    middle, summary = _summarised(prior, points, weights)
    ess = float(np.min((summary.width / summary.errors[4]) ** 2))
    words = (
        f"{len(points):,} points after a burn-in of {burn_in:.0%}, with an effective sample size "
        f"of about {ess:,.0f}."
    )
    steps = round(max(weights.sum(), len(points)) / (1 - burn_in))
    points = prior.into_bounds(points)
    return Reference(
        "chains", points, weights, logpost, middle, summary, ess >= 100, words, ess, steps, None
    )


def _summarised(prior: Prior, points: Array, weights: Array | None) -> tuple[Array, Summary]:
    middle = prior.wrapped(middles_of(prior, points, weights))
    return middle, Summary.of(prior.nearest_to(middle, points), weights)


def by_importance(
    objective: Objective, target: Target, sample: Array, count: int, rng: np.random.Generator
) -> Reference:
    """Exact calls drawn from the tempered surrogate, whose own posterior `sample` they correct.

    The same points are weighted to the exact and to the surrogate's posterior. The difference
    between the two has far less noise than either.
    """
    started, temperature = time.perf_counter(), 1 + 2 / np.sqrt(sample.shape[1])
    walkers = Population(target, sample, rng, 500)
    walkers.settle(temperature)
    points = rng.permutation(np.unique(walkers.draw(20 * count), axis=0))[:count]
    logpost, cheap = np.array([call.height for call in objective(points)]), target.height(points)
    prior = objective.prior
    exact = logpost + prior.natural.volume(points)
    if np.isfinite(exact).sum() < 2:
        raise DALIError(
            "The exact model fails wherever the surrogate has its posterior. Check the input."
        )
    new, old = (
        np.exp(v - v.max()) for v in (exact - cheap / temperature, cheap * (1 - 1 / temperature))
    )
    marginals, own = Marginals(sample), Summary.of(sample)
    base = own.values
    below = points < base[:4, None]

    def corrected(counts: Array) -> Array:
        after, before = (w * counts / (w @ counts) for w in (new, old))
        levels = np.array(LEVELS)[:, None] - (after - before) @ below
        (mean, width), (old_mean, old_width) = moments(points, after), moments(points, before)
        quantiles = marginals.quantiles(levels=np.clip(levels, 1e-3, 1 - 1e-3))
        return np.vstack([quantiles, base[4] + mean - old_mean, base[5] * width / old_width])

    bootstrap = [corrected(rng.exponential(size=len(points))) for _ in range(60)]
    summary = Summary(
        corrected(np.ones(len(points))), np.hypot(np.std(bootstrap, axis=0), own.errors)
    )
    ess = effective_size(new)
    words = (
        f"{len(points)} exact calls, drawn at temperature {temperature:.1f}, with an effective "
        f"sample size of {ess:.0f}. So few points draw rough contours; the shifts are finer, as "
        "they compare two weightings of the same points. A distant mode cannot show up."
    )
    return Reference(
        kind="importance",
        points=points,
        weights=new,
        logpost=logpost,
        middle=np.where(prior.periods, prior.lower, 0) + prior.periods / 2,
        summary=summary,
        converged=ess >= FEWEST_WEIGHTED,
        words=words,
        ess=ess,
        calls=len(points),
        seconds=time.perf_counter() - started,
    )
