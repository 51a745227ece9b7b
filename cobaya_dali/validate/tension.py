"""The tension between two finished runs, in the parameters that they share. It makes no call."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import Coverage, standardising, whitening
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.core.polynomial import Basis
from cobaya_dali.core.significance import in_sigmas
from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.files.text import rounded
from cobaya_dali.forecast.periodic import unwrapped
from cobaya_dali.model.running import HUGE
from cobaya_dali.posterior.difference import Disagreement, Estimate
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.tuning import Tension
from cobaya_dali.validate.columns import BOOKKEEPING
from cobaya_dali.validate.finished import Finished

# What Cobaya adds to a likelihood's block, and which says nothing of its data.
_BOOKKEEPING_OPTIONS = ("speed", "version", "type", "stop_at_error", "output_params")
SAME_NAME = "Both runs hold a function named {}. If its data are the same, this tension is wrong."
CORRELATED = (
    "In both runs the prior on {0} sets much of these errors. If {0} is one quantity, they are "
    "correlated and the true tension is higher: fix it in both runs to see that."
)


def tension(runs: Sequence[Finished], params: Sequence[str] | None) -> dict[str, Any]:
    """The content of PREFIX.json. Where there is no answer, a `DALIError` says why."""
    rng, posteriors = np.random.default_rng(0), unwrapped([run.posterior for run in runs])
    runs = [replace(run, posterior=own) for run, own in zip(runs, posteriors, strict=True)]
    unchecked = _require_independent(*runs)
    rows = [_rows_of(run, rng) for run in runs]

    def columns(names: Sequence[str]) -> list[Array]:
        pairs = zip(runs, rows, strict=True)
        return [np.column_stack([run.posterior[n][own] for n in names]) for run, own in pairs]

    names, dependent = list[str](), list[str]()
    for name in _shared(runs, params):
        (dependent if any(map(_follows, columns([*names, name]))) else names).append(name)
    if not names:
        raise DALIError("No shared parameter varies in both runs. Add one to both, as derived.")
    notes = [
        *_verdicts(runs),
        *map(SAME_NAME.format, unchecked),
        *_of_priors(runs, names, columns(names)),
    ]
    common = [n for n in runs[0].sampled if n in runs[1].sampled and n not in names]
    notes += (CORRELATED.format(n) for n in common if _correlates(runs, n, columns([n, *names])))
    notes += [f"Left out, as fixed by the others in one run: {', '.join(dependent)}."] * bool(
        dependent
    )

    frame = standardising(np.vstack(columns(names)))
    samples = list(map(frame, columns(names)))
    pairs = zip(*(Estimate.with_halves(sample, rng) for sample in samples), strict=True)
    whole, *halves = (Disagreement.between(one, other, rng) for one, other in pairs)
    for run, own, sample in zip(runs, rows, samples, strict=True):
        _require_reach(run, own, sample, whole.joint)
    suspiciousness = _entry(whole.suspiciousness, [half.suspiciousness for half in halves])
    if suspiciousness["p_value"] is None:
        notes.append(
            "There is no suspiciousness, as the runs share less than a third of a dimension."
        )
    return {
        "runs": [run.label for run in runs],
        "parameters": names,
        "parameter_shift": _entry(whole.shift, [half.shift for half in halves]),
        "suspiciousness": suspiciousness
        | {"log_s": whole.log_suspiciousness, "dimension": whole.dimension},
        "notes": notes,
    }


def tension_in_words(found: Mapping[str, Any]) -> str:
    lines = [f"{' and '.join(found['runs'])}, in {', '.join(found['parameters'])}:"]
    for kind in ("parameter_shift", "suspiciousness"):
        if (entry := found[kind])["p_value"] is not None:
            error = entry["sigma_error"]
            sigma = f"{rounded(entry['sigma'], 10 * error)} +- {error:.1g} sigma"
            lines.append(f"  {kind.replace('_', ' ')}: {sigma} (p = {entry['p_value']:.2g})")
    return "\n".join([*lines, *found["notes"]])


def _entry(p_value: float, of_halves: Sequence[float]) -> dict[str, float | None]:
    if np.isnan([p_value, *of_halves]).any():
        return dict.fromkeys(("p_value", "sigma", "sigma_error"))
    sigma = in_sigmas(p_value)
    scatter = np.std([sigma, *map(in_sigmas, of_halves)], ddof=1)
    return {
        "p_value": p_value,
        "sigma": sigma,
        "sigma_error": float(np.hypot(scatter, Tension.FLOOR)),
    }


def _rows_of(run: Finished, rng: np.random.Generator) -> Array:
    """Equally weighted, and in the chain's order, so that its two halves are independent."""
    weights = run.posterior.weights
    count = min(Tension.POINTS, 2 * len(weights))
    marks = (np.arange(count) + rng.random()) / count
    return np.searchsorted(np.cumsum(weights[:-1]) / weights.sum(), marks)


def _shared(runs: Sequence[Finished], params: Sequence[str] | None) -> list[str]:
    """Those that both runs sample come first, and those that both derive last."""
    one, other = (run.posterior.index for run in runs)
    names = [name for name in one if name in other and not name.startswith(BOOKKEEPING)]
    if not names:
        raise DALIError(
            "The runs share no parameter by name. Add one to both, as a derived parameter."
        )
    for name in params or ():
        require_known(name, names, "shared parameter")
    ranked = sorted(names, key=lambda name: -sum(name in run.sampled for run in runs))
    return list(dict.fromkeys(params or ranked))


def _follows(columns: Array) -> bool:
    """Whether the last column is constant, or a smooth function of the others."""
    columns = columns[:: len(columns) // Tension.TESTED_POINTS + 1]
    others, last = columns[:, :-1], columns[:, -1] - columns[:, -1].mean()
    if not others.size or not np.ptp(last):
        return not np.ptp(last)
    affordable = (k for k in (2, 3, 4) if 10 * count_monomials(others.shape[1], k) < len(last))
    design = Basis(whitening(others), max(affordable, default=1)).at(others)
    misses = last - design @ np.linalg.lstsq(design, last, rcond=None)[0]
    return bool(np.median(np.abs(misses)) < Tension.DETERMINED * np.median(np.abs(last)))


def _require_independent(one: Finished, other: Finished) -> list[str]:
    """It returns the names that both give to a likelihood that cannot be compared."""
    theirs = list(_described(other).values())
    for name in (name for name, block in _described(one).items() if block in theirs):
        raise DALIError(
            f"Both runs hold the likelihood {name}, so they are not independent. Leave it out of "
            "one; `reuse` makes that cheap."
        )
    ours, others = (set(r.info.get("likelihood") or ()) - set(_described(r)) for r in (one, other))
    return sorted(ours & others)


def _described(run: Finished) -> dict[str, Any]:
    """The likelihoods' classes and options. A function leaves only its name, which says nothing."""
    found = {}
    for name, block in (run.info.get("likelihood") or {}).items():
        own = {k: v for k, v in (block or {}).items() if v and k not in _BOOKKEEPING_OPTIONS}
        is_text = isinstance(external := own.get("external", ""), str)
        if is_text and not re.search(r"'<[^']*>'", str(own)):
            found[name] = own | {"class": own.get("class") or external or name}
    return found


def _verdicts(runs: Sequence[Finished]) -> Iterator[str]:
    for run in runs:
        if run.surrogate and run.surrogate.verdict == "unreliable":
            raise DALIError(f"{run.label} is unreliable. Follow its verdict's advice first.")
        if run.surrogate and run.surrogate.verdict != "reliable":
            yield f"{run.label} is {run.surrogate.verdict}, and so is this."


def _of_priors(
    runs: Sequence[Finished], names: Sequence[str], samples: list[Array]
) -> Iterator[str]:
    """Notes on the priors of the shared parameters, unless they rule an answer out."""
    shares = []
    for run, own, theirs in zip(runs, samples, samples[::-1], strict=True):
        prior, unread = _prior_over(run, names, own)
        for name in unread:
            yield f"The prior {name} of {run.label} is unchecked; the other must not share it."
        excluded = np.mean(~prior.allows(prior.into_bounds(theirs)))
        words = f"The priors of {run.label} exclude {excluded:.0%} of the other posterior"
        if excluded > Tension.EXCLUDED[1]:
            raise DALIError(f"{words}, so the priors set their distance. Widen them.")
        if excluded > Tension.EXCLUDED[0]:
            yield f"{words}, which adds to their distance."
        shares.append(_shares_of(prior, own))
    if shared := list(compress(names, np.min(shares, axis=0) > Tension.PRIOR_SHARE)):
        raise DALIError(
            f"In both runs a prior gives much of what is known of {', '.join(shared)}, so they are "
            "not independent there. Fix it in both, or name the other parameters with --params."
        )


@np.errstate(invalid="ignore")
def _shares_of(prior: Prior, sample: Array) -> list[float]:
    """The curvature of -ln prior along each parameter, over that of the marginal posterior."""
    points, steps = sample[:: len(sample) // Tension.TESTED_POINTS + 1], np.diag(sample.std(axis=0))
    bends = [2 * prior(points) - prior(points + s) - prior(points - s) for s in steps]
    return [np.median(b[np.isfinite(b)]) if np.isfinite(b).any() else 0 for b in bends]


def _correlates(runs: Sequence[Finished], name: str, samples: list[Array]) -> bool:
    """Whether in both runs the prior of `name`, the first column, sets the errors of the others."""
    shares = []
    for run, sample in zip(runs, samples, strict=True):
        own, others = np.hsplit(sample - sample.mean(axis=0), [1])
        others = others / others.std(axis=0)
        explained = np.var(others @ np.linalg.lstsq(others, own, rcond=None)[0]) / np.var(own)
        prior, _ = _prior_over(run, [name], sample[:, :1])
        shares.append(explained * _shares_of(prior, sample[:, :1])[0])
    return bool(min(shares) > Tension.PRIOR_SHARE)


def _prior_over(run: Finished, names: Sequence[str], sample: Array) -> tuple[Prior, list[str]]:
    """The run's priors on `names` alone; and the external ones that may touch those, unseen."""
    params, ranges = dict(run.info["params"]), run.posterior.ranges
    for name in (name for name in names if not params.get(name, {}).get("prior")):
        ends = zip((ranges.getLower(name), ranges.getUpper(name)), (-HUGE, HUGE), strict=True)
        low, high = (far if end is None else end for end, far in ends)
        # scipy's flat prior is a start and a width, which would round a bound away.
        params[name] = {
            "prior": {
                "dist": "truncnorm",
                "loc": 0,
                "scale": HUGE,
                "a": low / HUGE,
                "b": high / HUGE,
            }
        }
    external, unread = {}, []
    for name, source in (run.info.get("prior") or {}).items():
        try:
            Prior(names, params, {name: source}, trusted=False)(sample[:1])
            external[name] = source
        except DALIError:
            is_text = isinstance(source, str) and source.lstrip().startswith("lambda")
            unread += [name] * (
                not is_text or not set(names).isdisjoint(re.findall(r"\w+", source))
            )
    return Prior(names, params, external, trusted=False), unread


def _require_reach(run: Finished, rows: Array, sample: Array, joint: Array) -> None:
    """The posteriors must meet where the run's chain has been, and its calls."""
    joint = joint[: Tension.TESTED_POINTS]
    beyond = Coverage.around(sample).outside(joint)
    if saved := run.surrogate:
        # The other parameters follow the shared ones as they do within the chain.
        sampled = np.column_stack([run.posterior[name][rows] for name in saved.names])
        design, there = (np.column_stack([x, np.ones(len(x))]) for x in (sample, joint))
        points = there @ np.linalg.lstsq(design, sampled, rcond=None)[0]
        for region in saved.coverage:
            beyond |= region.outside(points)
    if beyond.mean() > Tension.BEYOND:
        raise DALIError(
            f"The posteriors meet beyond the {'model calls' if saved else 'chain'} of {run.label}, "
            "whose tail is not known so far out. They are then over about 4 sigma apart; a joint "
            "run with `goodness` can say more."
        )
