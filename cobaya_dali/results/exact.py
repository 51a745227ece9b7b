"""A chain of the exact model: draws from the widened surrogate, weighted by exact calls."""

from dataclasses import dataclass

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.assessment import UNKNOWN, verdict_for
from cobaya_dali.evaluate.objective import Objective, points_of
from cobaya_dali.posterior.correction import has_light_tail, pareto_k, weighted_error, widened_draws
from cobaya_dali.posterior.modes import in_cell
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.quantiles import Marginals, effective_size
from cobaya_dali.results.columns import exact_columns
from cobaya_dali.results.posterior import WholePosterior
from cobaya_dali.tuning import Importance
from cobaya_dali.verdict.issues import Code, Issue


@dataclass(frozen=True, eq=False)
class Exact:
    """A chain's `columns`. Its quantiles lie `shift` σ from the surrogate's, and have `noise`."""

    columns: dict[str, Array]
    calls: int
    ess: float
    pareto_k: float
    shift: float
    noise: float
    trusted: bool

    @property
    def summary(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if name != "columns"}

    def __str__(self) -> str:
        found = (
            f"The exact chain has an effective size of {self.ess:.0f} from {self.calls} calls, and "
            f"Pareto k = {self.pareto_k:.2f}."
        )
        if not self.trusted:
            return f"{found} Its weights cannot correct the surrogate: do not use it."
        return f"{found} It lies {self.shift:.2f} sigma from the surrogate."

    def issues(self) -> list[Issue]:
        """Those of the surrogate's own chain. Uneven weights are harmless if they move nothing."""
        if verdict_for(self.shift) == "reliable" and (self.trusted or self.ess > self.calls / 2):
            return []
        if self.trusted:
            return [Issue(Code.EXACT_DIFFERS, self.shift)]
        return [Issue(Code.EXACT_UNEVEN, self.shift, "unreliable")]


def exact_chain(whole: WholePosterior, count: int, verdict: str, rng: np.random.Generator) -> Exact:
    tables, points, own, errors = [], [], [], []
    counts = np.diff(np.round(count * np.cumsum([0, *whole.masses]))).astype(int)
    widening = 1.0 if verdict == "reliable" else Importance.DOUBTED_WIDENING
    for index, (mode, mass, size) in enumerate(zip(whole.modes, whole.masses, counts, strict=True)):
        if not size:
            continue
        target = in_cell(mode.fit.target, whole.cells, index) if whole.cells else mode.fit.target
        drawn, proposal = widened_draws(target, mode.chain.points, size, rng, widening)
        objective = Objective(whole.job.session.cache, mode.prior, Prior.__call__)
        answers, cheap = objective(drawn), target.logpost(drawn)
        weights = np.exp(cheap - proposal - (cheap - proposal).max())
        points.append(points_of(answers))
        own.append(mass * weights / weights.sum())
        errors.append(np.array([call.height for call in answers]) - cheap)
        if answered := [call for call in answers if not call.failure]:
            tables.append(exact_columns(whole.job.plan.model, mode.prior, answered))
    sample, before, change = np.vstack(points), np.concatenate(own), np.concatenate(errors)
    if not tables:
        return Exact({}, count, 0.0, np.inf, UNKNOWN, np.inf, False)
    weights = before * np.exp(change - change.max())
    marginals, ess = Marginals(sample), effective_size(weights)
    moves = marginals.quantiles(weights + 1e-300) - marginals.quantiles(before)
    mean = before @ sample / before.sum()
    shift = float((np.abs(moves) / np.sqrt(before @ (sample - mean) ** 2 / before.sum())).max())
    columns = {"weight": weights[np.isfinite(change)] / weights.mean()}
    columns |= {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    order = rng.permutation(len(columns["weight"]))
    trusted = bool(
        has_light_tail(weights)
        and ess > min(Importance.TRUSTED_ESS, count / 2)
        and shift < Importance.FURTHEST_SHIFT
    )
    shuffled, noise = {n: v[order] for n, v in columns.items()}, weighted_error(sample, weights)
    return Exact(shuffled, count, ess, pareto_k(weights), shift, noise, trusted)
