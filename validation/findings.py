"""Best fits, profiles, evidence and exact chains: python validation/findings.py [PART ...]

The truth comes from scipy's optimisers and from grids, on the exact likelihood.
"""

import sys

import runs  # isort: skip
import cobaya
import numpy as np
import outside
from cobaya.model import get_model
from independent import error, summarise
from scipy.optimize import minimize
from scipy.special import logsumexp


def products(case, **options):
    """Those of a run, the calls that it made beyond its build, and the exact model."""
    info = runs.case_of(case)[0] | {"debug": 50}
    sampler = cobaya.run(info | {"sampler": {"cobaya_dali.DALISampler": options}})[1]
    found = sampler.products()
    return found, found["surrogate"].provenance.get("calls_beyond"), get_model(info)


def lowest(model, start, draws, held=None):
    """The least χ² within the prior, by Nelder-Mead in the posterior's own axes, restarted."""
    free = np.array([j for j in range(len(start)) if j != held])
    root = np.linalg.cholesky(
        np.linalg.inv(np.linalg.inv(np.atleast_2d(np.cov(draws.T)))[np.ix_(free, free)])
    )

    # Where Cobaya's `minimize` ends an unbounded prior.
    low, high = model.prior.bounds(confidence_for_unbounded=0.9999995).T

    def chi2(move):
        point = np.array(start, dtype=float)
        point[free] += root @ move
        return (
            -2 * model.loglike(point)[0]
            if np.isfinite(model.logprior(point)) and (point >= low).all() and (point <= high).all()
            else np.inf
        )

    move = np.zeros(len(free))
    for size in (0.5, 0.2, 0.05):
        simplex = move + size * np.vstack([0 * move, np.eye(len(free))])
        found = minimize(
            chi2,
            move,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "fatol": 1e-4, "xatol": 1, "adaptive": True},
        )
        move = found.x
    return found.fun


def best_fits():
    print("| problem | above the least χ² | calls |\n|---|---|---|")
    for case in outside.ALL:
        found, calls, model = products(case, best_fit=True, ess=4000)
        surrogate, best = found["surrogate"], found["best_fit"]
        starts = [best[name] for name in surrogate.names], surrogate.centre
        least = min(lowest(model, start, surrogate.draws) for start in starts)
        doubt = " (not confirmed)" * ("not confirmed" in str(surrogate.assessment))
        print(f"| {case} | {best['chi2'] - least:.3f}{doubt} | {calls} |", flush=True)


def profiles():
    print("| problem | largest error up to Δχ² = 4, by parameter | calls for each |\n|---|---|---|")
    for case in ("Rat43", "jla", "desi_alone"):
        names = [
            n
            for n, p in runs.case_of(case)[0]["params"].items()
            if isinstance(p, dict) and "prior" in p
        ]
        found, calls, model = products(case, profile=names, ess=4000)
        draws, errors = found["sample"].data[names].to_numpy(), []
        least = lowest(model, [found["best_fit"][name] for name in names], draws)
        for j, name in enumerate(names):
            profile, misses = found["profiles"][name], []
            low, high = profile.interval(4)
            for value in np.linspace(low + 1e-4 * (high - low), high - 1e-4 * (high - low), 7):
                near = np.argsort(np.abs(draws[:, j] - value))[:200]
                starts = np.where(np.arange(len(names)) == j, value, draws[near])
                start = max(starts, key=lambda point: model.logpost(point))
                exact = lowest(model, start, draws, held=j) - least
                misses.append(abs(np.interp(value, profile.values, profile.delta_chi2) - exact))
            errors.append(f"{name} {max(misses):.2f}")
        print(f"| {case} | {', '.join(errors)} | {calls / len(names):.0f} |", flush=True)


def evidence():
    print("| problem | ln Z - truth | stated error |\n|---|---|---|")
    for case in ("DanWood", "BoxBOD", "black_box:BoxBOD", "ring", "box", "black_box:DanWood"):
        found, _, model = products(case, evidence=True)
        draws, bounds = (
            found["sample"].data[list(found["surrogate"].names)].to_numpy(),
            model.prior.bounds(),
        )
        low, high = draws.min(axis=0), draws.max(axis=0)
        low, high = (
            np.maximum(low - (high - low) / 4, bounds[:, 0]),
            np.minimum(high + (high - low) / 4, bounds[:, 1]),
        )
        cells = (np.stack(np.meshgrid(*[np.arange(200) + 0.5] * 2), axis=-1) / 200).reshape(-1, 2)
        truth = logsumexp([model.logpost(x) for x in low + cells * (high - low)]) + np.log(
            np.prod(high - low) / len(cells)
        )
        print(f"| {case} | {found['logZ'] - truth:+.3f} | {found['logZstd']:.3f} |", flush=True)


def exact():
    for options in ({}, {"order": 1}, {"order": 1, "refine": False}):
        found, _, _ = products("desi_union3", exact=1000, **options)
        surrogate, reference = found["surrogate"], runs.case_of("desi_union3")[1]
        own, weighted = (
            error(
                summarise(rows[list(surrogate.names)].to_numpy(), rows["weight"].to_numpy()),
                reference,
            )
            for rows in (found["sample"].data, found["exact"].data)
        )
        print(
            options,
            f"error {own:.2f}, of the exact chain {weighted:.2f};",
            surrogate.provenance["exact"],
            surrogate.assessment,
        )


def heavy_tail():
    """The quantiles of K_m in one_comp_mm_elim_abs on a grid, which posteriordb's chain knows less well."""
    options, widths = outside.moments("one_comp_mm_elim_abs"), np.geomspace(0.05, 0.4, 40)
    logs, masses = np.linspace(np.log(1e-3), np.log(5e3), 140), []

    def squares(*params):
        return np.nan_to_num(np.square(options["mean"](*params) - options["data"]).sum(), nan=1e9)

    for k in np.exp(logs):
        ridge = min(np.geomspace(0.2, 2 + k, 80), key=lambda v: squares(0.76, k, v))
        pairs = [
            (a, v) for a in np.geomspace(0.5, 1.25, 19) for v in ridge * np.geomspace(0.33, 2.2, 31)
        ]
        fits = np.array([squares(a, k, v) for a, v in pairs])[:, None]
        priors = np.prod([x / (1 + x**2) for x in np.transpose(pairs)], axis=0) * k / (1 + k**2)
        masses.append(
            priors @ (widths**-19 / (1 + widths**2) * np.exp(-fits / 2 / widths**2)).sum(axis=1)
        )
    below = (np.cumsum(masses) - np.array(masses) / 2) / np.sum(masses)
    print("grid", np.exp(np.interp([0.025, 0.16, 0.84, 0.975], below, logs)))
    print("reference", outside.reference("one_comp_mm_elim_abs")["quantiles"][:, 1])
    for seed in range(5):
        chain = runs.sampled(runs.case_of("one_comp_mm_elim_abs")[0], seed=seed)[1]
        print(
            "ours",
            summarise(chain[["K_m"]].to_numpy(), chain["weight"].to_numpy())["quantiles"][:, 0],
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["best_fits", "profiles", "evidence", "exact", "heavy_tail"]:
        globals()[part]()
