"""From exact calls that a surrogate has not seen to an error in σ, and to a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import chi2

from cobaya_dali.arrays import Array
from cobaya_dali.core.assessment import RELIABLE_ERROR, Assessment, verdict_for, worst
from cobaya_dali.core.coverage import standardising, whitening
from cobaya_dali.expansion.calls import Calls
from cobaya_dali.posterior.quantiles import Marginals

# Errors in ln P beyond this all mean the same: wrong.
LARGEST_ERROR = 5.0
# Smooth r.m.s. errors in χ² that bend joint contours even where the marginals hold.
RELIABLE_MISFIT = 0.6
APPROXIMATE_MISFIT = 2.0
# The share of a posterior that may lie outside the calls before it is reported.
OUTSIDE_WARNING = 0.02
FEWEST_CHECKS = 12
FEWEST_CROSSED = 24
MARKUP = 2.0


def posterior_edge(dimension: int) -> float:
    """The Δχ² within which 95 % of a Gaussian posterior lies."""
    return float(chi2.ppf(0.95, dimension))


def relevance(logpost: Array, peak: float, dimension: int) -> Array:
    """How much points matter: 1 at the peak, a half at the posterior's edge, then ever less."""
    depth = np.clip(2 * (peak - logpost) / posterior_edge(dimension), 0, 1e3)
    return 1 / (1 + depth**2)


@dataclass(frozen=True, eq=False)
class Errors:
    """Exact minus approximate ln P at some points, and how much each point matters."""

    values: Array
    weights: Array

    @classmethod
    def between(cls, exact: Array, approximate: Array, peak: float, dimension: int) -> "Errors":
        """A point matters if either density puts it inside the posterior or not far out."""
        with np.errstate(invalid="ignore"):
            values = np.clip(np.nan_to_num(exact - approximate), -LARGEST_ERROR, LARGEST_ERROR)
        return cls(values, relevance(np.fmax(exact, approximate), peak, dimension))

    @property
    def typical(self) -> float:
        """In ln P: a mean that heeds large errors, but less than a square would."""
        return float(np.average(np.abs(self.values) ** 1.5, weights=self.weights)) ** (1 / 1.5)

    @property
    def rms(self) -> float:
        """In χ², about their mean."""
        mean = np.average(self.values, weights=self.weights**2)
        return 2 * float(np.sqrt(np.average((self.values - mean) ** 2, weights=self.weights**2)))


def implied_shift(
    errors: Errors, points: Array, sample: Marginals, rng: np.random.Generator
) -> float:
    """The shift of the quantiles of `sample` that the `errors` at `points` make likely.

    Only the part of an error that follows a single parameter moves that parameter's quantiles.
    A Bayesian regression on cubics in each parameter finds that part, and how unsure it is; the
    sample is then weighted by draws from the regression.
    """
    frame = standardising(sample.points)

    def cubics(x: Array) -> Array:
        z = np.clip(frame(x), -3.5, 3.5)
        return np.hstack([z, (z**2 - 1) / 2, (z**3 - 3 * z) / 6])

    weights = errors.weights
    centring = np.eye(len(weights)) - weights**2 / (weights**2).sum()
    design = weights[:, None] * (centring @ cubics(points))
    target = weights * (centring @ errors.values)
    if not target.any():
        return 0.0
    ratios = 10.0 ** np.arange(-1.5, 2.6, 0.5) / design.shape[1]
    powers, axes = np.linalg.eigh(design.T @ design)
    projected = axes.T @ design.T @ target
    shrunk = 1 / (np.clip(powers, 0, None) + 1 / ratios[:, None])
    misfits = np.maximum(target @ target - shrunk @ projected**2, 1e-12 * target @ target)
    freedom = max(len(target) - 1, 1)
    log_evidence = (np.log(shrunk / ratios[:, None]).sum(axis=1) - freedom * np.log(misfits)) / 2
    odds = np.exp(log_evidence - log_evidence.max())
    features, shifts = cubics(sample.points) @ axes, []
    for index in rng.choice(len(ratios), 25, p=odds / odds.sum()):
        noise = misfits[index] / rng.chisquare(freedom)
        jitter = np.sqrt(noise * shrunk[index]) * rng.normal(size=len(powers))
        shifts.append(sample.shift(features @ (shrunk[index] * projected + jitter)))
    return float(np.median(shifts))


def near_failures(points: Array, calls: Calls) -> Array:
    """Which `points` have a failed call as their nearest call."""
    failed = np.array([call.failure is not None for call in calls.all])
    if not failed.any():
        return np.zeros(len(points), dtype=bool)
    frame = whitening(points)
    called = frame(np.array([call.point for call in calls.all]))
    return failed[KDTree(called).query(frame(points))[1]]


@dataclass(frozen=True)
class Finding:
    """What errors at so many `points` come to: a `shift` in σ, and their `rms` in χ²."""

    points: int
    shift: float
    rms: float


@dataclass(frozen=True)
class Check:
    """One round's findings.

    `fresh` tests the surrogate on a batch that it had not seen, and fitting that batch `moved`
    the posterior. `crossed` tests the refit, on each drawn call left out in turn. `failing` is
    the shift from leaving out where the model fails.
    """

    calls: int
    fresh: Finding
    crossed: Finding | None
    moved: float
    failing: float
    scatter: float | None

    @property
    def fresh_error(self) -> float:
        return min(max(self.fresh.shift, self.moved), 99.0)

    @property
    def error(self) -> float:
        return max(min(self.fresh_error, self._crossed.shift), self.failing)

    @property
    def misfit(self) -> float:
        return smooth_part(min(self.fresh.rms, self._crossed.rms), self.scatter)

    @property
    def _crossed(self) -> Finding:
        """A fit may improve a hundredfold on its last batch, which only this finding can see.

        It is marked up, since the same calls chose the fit's order and penalty.
        """
        crossed = self.crossed
        if crossed is None or crossed.points < FEWEST_CROSSED:
            return Finding(0, np.inf, np.inf)
        return Finding(crossed.points, MARKUP * crossed.shift, MARKUP * crossed.rms)


def smooth_part(rms: float, scatter: float | None) -> float:
    """What the model's own noise does not explain. A few pairs give that to tens of percent."""
    return float(np.sqrt(max(rms**2 - 1.5 * (scatter or 0.0) ** 2, 0)))


def verdict_for_misfit(misfit: float) -> str:
    if misfit <= RELIABLE_MISFIT:
        return "reliable"
    return "approximate" if misfit <= APPROXIMATE_MISFIT else "unreliable"


def assess(checks: list[Check], *, fixed: bool) -> Assessment:
    """The verdict of the last check. `fixed` says that the user set the order or the form."""
    if not checks:
        return Assessment(
            "unchecked", reasons=("No calls were left for a check: raise `max_calls`.",)
        )
    last, reasons = checks[-1], []
    verdict = verdict_for(last.error)
    if last.failing > RELIABLE_ERROR:
        reasons.append(
            "The model fails inside the posterior, where an MCMC would find zero and the "
            "surrogate does not: mend the model, or exclude that region with a prior."
        )
    if last.error > max(RELIABLE_ERROR, last.failing):
        reasons.append(
            f"The last exact calls imply a shift of {last.fresh.shift:.2f} sigma, and fitting them "
            f"moved the posterior by {min(last.moved, 99):.2f} sigma."
        )
    if last.misfit > RELIABLE_MISFIT:
        verdict = worst(verdict, verdict_for_misfit(last.misfit))
        reasons.append(f"Its chi2 is off by {last.misfit:.1f} r.m.s., which can bend the contours.")
    if last.fresh.points < FEWEST_CHECKS:
        verdict = worst(verdict, "approximate")
        reasons.append(f"Only {last.fresh.points} calls tested it.")
    if verdict != "reliable" and len(reasons) > (last.failing > RELIABLE_ERROR):
        reasons.append(_cure(checks, fixed))
    history = tuple((check.calls, round(check.error, 4)) for check in checks)
    return Assessment(verdict, last.error, tuple(reasons), last.misfit, last.scatter, history)


def _cure(checks: list[Check], fixed: bool) -> str:
    last = checks[-1]
    if (last.scatter or 0) > last.misfit:
        return "The model's own noise dominates: raise its accuracy settings, or `max_calls`."
    if fixed:
        return "Leave `order` and `form` to be chosen, or raise `max_calls`."
    if len(checks) >= 4 and last.fresh.rms > 0.7 * checks[-3].fresh.rms:
        return (
            "More calls have stopped helping, so the model may be no polynomial here: sample a "
            "smoother parameter (a logarithm, say), or run an exact MCMC from the .covmat."
        )
    return "Raise `max_calls`."


def with_extrapolation(assessment: Assessment, sample: Array, outside: Array) -> Assessment:
    """Lower a verdict by what the points of `sample` that lie `outside` the calls do to it."""
    if not outside.any():
        return assessment
    kept = np.where(outside, -np.inf, 0.0)
    # Stray points inflate the sample's width, which would hide their own effect.
    inflation = (
        (sample.std(axis=0) / sample[~outside].std(axis=0)).max() if (~outside).sum() > 1 else 1
    )
    shift = min(Marginals(sample).shift(kept) * inflation, 99.0)
    if outside.mean() <= OUTSIDE_WARNING and shift <= RELIABLE_ERROR:
        return assessment
    reason = (
        f"It extrapolates: {outside.mean():.0%} of the posterior lies outside the region that the "
        "model calls cover. Raise `max_calls`; or, if data or priors have changed, build anew."
    )
    if assessment.error is not None:
        assessment = replace(assessment, error=max(assessment.error, shift))
    return lowered(assessment, worst("approximate", verdict_for(shift)), reason)


def with_derived(
    assessment: Assessment, names: Sequence[str], errors: Array, weights: Array, draws: Array
) -> Assessment:
    """Lower a verdict for derived parameters whose held-out `errors` (N, d) rival their width."""
    typical = np.sqrt(np.average(errors**2, axis=0, weights=weights**4))
    widths = draws.std(axis=0) + 1e-10 * np.abs(draws).max(axis=0) + 1e-300
    for name, error in zip(names, typical / widths, strict=True):
        if error > RELIABLE_ERROR:
            reason = f"The derived parameter {name} is off by {error:.2f} sigma: do not use it."
            assessment = lowered(assessment, verdict_for(error), reason)
    return assessment


def lowered(assessment: Assessment, verdict: str, reason: str) -> Assessment:
    """A verdict no better than `verdict`. The `reason` replaces an earlier one of its kind."""
    kind = reason.partition(":")[0]
    reasons = (*(other for other in assessment.reasons if other.partition(":")[0] != kind), reason)
    return replace(assessment, verdict=worst(assessment.verdict, verdict), reasons=reasons)
