"""Reference posteriors, made without the product: python validation/references.py [CASE ...]

Cheap models get a grid or a long exact chain. Models on CAMB get a long chain of closed-form
distances, which exact calls from a wider, tempered chain then correct by importance weights.
The CMB case has its own script.
"""

import sys

import camb
import numpy as np
from cobaya.model import get_model
from independent import (
    CACHE,
    EXAMPLES,
    LEVELS,
    error,
    halves_error,
    long_chain,
    save_reference,
    summarise,
)
from problems import DATA, NODES, OWN, WEIGHTS, distance, example, expansion_rate, hollow, jla
from scipy.interpolate import RectBivariateSpline

sys.path.append(str(EXAMPLES))
from mock_likelihoods import Chronometers, Lenses

ESS = 100_000
EXACT_CALLS = 8000
TEMPERATURE = 1.5


def grid_of(problem, count):
    edges = [np.linspace(low, high, count + 1) for low, high, _ in problem.priors.values()]
    axes = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    values = np.concatenate([problem.logpost(part) for part in np.array_split(points, 50)])
    return points, np.exp(values - values.max())


def from_grid(name, problem):
    fine, coarse = (summarise(*grid_of(problem, count)) for count in (2000, 1400))
    save_reference(name, fine, error(fine, coarse), "grid of 2000 x 2000")


def chain_of(logpost, start, widths, ess):
    ball = start + 1e-3 * np.asarray(widths) * np.random.default_rng(0).normal(
        size=(2000, len(start))
    )
    return long_chain(logpost, ball[np.isfinite(logpost(ball))][:256], ess=ess, seed=0)


def from_chain(name, logpost, start, widths):
    chain = chain_of(logpost, start, widths, ESS)
    save_reference(name, summarise(chain), halves_error(chain), f"exact chain, ESS {ESS:,}")


def from_importance(name, approximate, start, widths):
    chain = chain_of(approximate, start, widths, ESS)
    wide = chain_of(lambda x: approximate(x) / TEMPERATURE, start, widths, EXACT_CALLS)
    points = np.random.default_rng(0).choice(wide, EXACT_CALLS, replace=False)
    path = CACHE / f"{name}_reference.npz"
    if not (path.exists() and np.array_equal(np.load(path)["points"], points)):
        model = get_model(example(name))
        np.savez(path, points=points, exact=[model.logpost(x) for x in points])
    exact, cheap, base = np.load(path)["exact"], approximate(points), summarise(chain)

    def corrected(rows):
        """The chain's quantiles, moved by the change in probability below each of them."""
        new, old = (
            np.exp(v - v.max())
            for v in (x[rows] - cheap[rows] / TEMPERATURE for x in (exact, cheap))
        )
        below = points[rows] < base["quantiles"][:, None]
        levels = np.array(LEVELS)[:, None] - (new / new.sum() - old / old.sum()) @ below
        quantiles = [np.quantile(*pair) for pair in zip(chain.T, levels.T, strict=True)]
        after, before = summarise(points[rows], new), summarise(points[rows], old)
        return {
            "quantiles": np.transpose(quantiles),
            "sigma": base["sigma"] * after["sigma"] / before["sigma"],
            "mean": base["mean"] + after["mean"] - before["mean"],
        }

    paired = error(corrected(slice(0, None, 2)), corrected(slice(1, None, 2))) / 2
    method = f"closed-form chain, ESS {ESS:,}, weighted by {EXACT_CALLS:,} exact calls"
    save_reference(
        name, corrected(slice(None)), float(np.hypot(paired, halves_error(chain))), method
    )


def within(info, logpost):
    """Apply an input's flat priors, and w + wa < 0."""
    priors = {
        k: v["prior"] for k, v in info["params"].items() if isinstance(v, dict) and "prior" in v
    }
    low, high = np.transpose([(p.get("min", 0), p.get("max", 1)) for p in priors.values()])

    def bounded(points):
        allowed = ((points > low) & (points < high)).all(axis=1)
        if "wa" in priors:
            allowed &= points[:, -2:].sum(axis=1) < 0
        values = np.full(len(points), -np.inf)
        values[allowed] = logpost(*points[allowed].T[..., None])
        return values

    return bounded, high - low


def bao_likelihood():
    stem = DATA / "bao_data/desi_bao_dr2/desi_gaussian_bao_ALL_GCcomb"
    table = np.genfromtxt(f"{stem}_mean.txt", dtype=str)
    (z, data), kinds = table[:, :2].astype(float).T, table[:, 2]
    precision = np.linalg.inv(np.loadtxt(f"{stem}_cov.txt"))

    def loglike(hrd, *cosmology):
        across, along = distance(z, *cosmology), 1 / expansion_rate(z, *cosmology)
        volume = np.cbrt(z * across**2 * along)
        model = np.select([kinds == "DM_over_rs", kinds == "DH_over_rs"], [across, along], volume)
        residuals = 2997.92458 / hrd * model - data
        return -((residuals @ precision) * residuals).sum(axis=1) / 2

    return loglike


def desi_alone():
    bao = bao_likelihood()
    logpost, widths = within(example("desi_alone"), lambda om, hrd, w, wa: bao(hrd, om, w, wa))
    from_chain("desi_alone", logpost, np.array([0.35, 95, -0.5, -1.6]), widths)


def sound_horizons():
    """CAMB's r_drag on a grid without dark energy, times the effect of early dark energy."""
    baryons, matter = np.linspace(0.017, 0.027, 5), np.geomspace(0.04, 0.5, 12)

    def from_camb(b, m):
        background = camb.get_background(
            camb.set_params(H0=70, ombh2=b, omch2=m - b - 0.06 / 93.14)
        )
        return np.log(background.get_derived_params()["rdrag"])

    table = RectBivariateSpline(
        baryons, np.log(matter), [[from_camb(b, m) for m in matter] for b in baryons]
    )
    a = (NODES + 1) / 2 / 1061

    def sound_horizon(omegam, h, ombh2, w, wa):
        speed = WEIGHTS / a**2 / np.sqrt(1 + 30_340 * ombh2 * a)
        with_it, without = (
            (speed / expansion_rate(1 / a - 1, omegam, *dark, 4.18e-5 / h**2)).sum(
                axis=1, keepdims=True
            )
            for dark in ((w, wa), (-1, 0))
        )
        return np.exp(table.ev(ombh2, np.log(omegam * h**2))) * with_it / without

    return sound_horizon


def desi_union3():
    bao, sound_horizon = bao_likelihood(), sound_horizons()
    z, magnitudes = np.loadtxt(DATA / "sn_data/Union3/lcparam_full.txt", usecols=(1, 4)).T
    covariance = np.loadtxt(DATA / "sn_data/Union3/mag_covmat.txt")[1:].reshape(len(z), -1)
    precision = np.linalg.inv(covariance + 1e4)

    def approximate(omegam, H0, ombh2, w, wa):
        h = H0 / 100
        rdrag = sound_horizon(omegam, h, ombh2, w, wa)
        cosmology = omegam, w, wa, 3.6e-5 / h**2
        residuals = 5 * np.log10((1 + z) * distance(z, *cosmology)) + 43 - magnitudes
        chi2 = ((residuals @ precision) * residuals).sum(axis=1) + (
            (ombh2[:, 0] - 0.02218) / 0.00055
        ) ** 2
        return bao(h * rdrag, *cosmology) - chi2 / 2

    logpost, widths = within(example("desi_union3"), approximate)
    from_importance("desi_union3", logpost, np.array([0.33, 66.4, 0.0222, -0.7, -1]), widths)


def non_gaussian():
    def approximate(omegam, H0, w):
        rates = H0 * expansion_rate(Chronometers._z, omegam, w)
        distances = 299792.458 / H0 * distance(Lenses._z, omegam, w) / (1 + Lenses._z)
        return Chronometers.of(rates) + Lenses.of(distances)

    logpost, widths = within(example("non_gaussian"), approximate)
    from_importance("non_gaussian", logpost, np.array([0.3, 68, -1]), widths)


def main(names):
    special = {"desi_alone": desi_alone, "desi_union3": desi_union3, "non_gaussian": non_gaussian}
    problems = {"ring": hollow(2), "box": hollow(4), **OWN, "jla": jla()}
    for name in names or [*special, *problems]:
        if name in special:
            special[name]()
        elif len((problem := problems[name]).priors) == 2:
            from_grid(name, problem)
        else:
            widths = [high - low for low, high, _ in problem.priors.values()]
            from_chain(name, problem.logpost, problem.start, widths)


if __name__ == "__main__":
    main(sys.argv[1:])
