"""Separate modes, and their evidence: python validation/modes.py [PROBLEM ...]

No input has a `ref`, so the prior is searched. The true masses are known in closed form or from
integrals in one dimension.
"""

import sys
from itertools import product
from multiprocessing import get_context

import runs  # isort: skip
import numpy as np
from cobaya.theory import Theory
from scipy import stats
from scipy.special import logsumexp

SEEDS, HALF_WIDTH = range(5), 4.0


def blocks(names):
    return {name: {"prior": [-HALF_WIDTH, HALF_WIDTH]} for name in names}


class Wells:
    """Rotated coordinates u, of which the first have several wells and a tilt between them."""

    def __init__(self, size, wells, seed, guise="gaussian"):
        rng, self.guise, self.wells = np.random.default_rng(seed), guise, wells
        self.names = [f"p{j}" for j in range(size)]
        self.rotation = stats.ortho_group.rvs(size, random_state=rng)
        self.tilts, self.widths = rng.uniform(0.3, 0.8, size), rng.uniform(0.06, 0.15, size)

    def _pair(self, j, u):
        if j >= len(self.wells):
            return (u + 0.1 * np.sin(u)) / self.widths[j], 0 * u
        shape = u**2 / 2 - 0.72 if self.wells[j] == 2 else u * (u**2 - 2.25) / 2.25
        return shape / self.widths[j], (u - self.tilts[j]) / 1.6

    def residuals(self, point):
        return np.ravel([self._pair(j, u) for j, u in enumerate(np.array(point) @ self.rotation)])

    def label(self, points):
        u, edges = points @ self.rotation, {2: [0], 3: [-0.8, 0.8]}
        return np.ravel_multi_index(
            [np.digitize(u[:, j], edges[n]) for j, n in enumerate(self.wells)], self.wells
        )

    def truth(self):
        axis, parts = np.linspace(-3, 3, 60_001), []
        for j in range(len(self.names)):
            density = np.exp(-np.square(self._pair(j, axis)).sum(axis=0) / 2) * 1e-4
            edges = {2: [0], 3: [-0.8, 0.8]}[self.wells[j]] if j < len(self.wells) else []
            parts.append(
                np.bincount(np.digitize(axis, edges) if edges else 0 * axis.astype(int), density)
            )
        masses = np.prod(list(product(*parts)), axis=1)
        constant = len(self.names) * np.log(2 * np.pi) * (self.guise == "gaussian")
        return masses / masses.sum(), np.log(masses.sum()) - constant

    def info(self):
        listed, count, problem = ", ".join(self.names), 2 * len(self.names), self
        mean = eval(f"lambda {listed}: of([{listed}])", {"of": self.residuals})
        if self.guise == "gaussian":
            like = {"mean": mean, "covariance": [1] * count, "data": [0] * count}
            return {
                "likelihood": {"cobaya_dali.GaussianLikelihood": like},
                "params": blocks(self.names),
            }

        class Code(Theory):
            params = dict.fromkeys(problem.names)

            def calculate(self, state, want_derived=True, **values):
                state["curve"] = mean(**values)

            def get_curve(self):
                return self.current_state["curve"]

        like = {
            "external": lambda _self: -np.square(_self.provider.get_curve()).sum() / 2,
            "requires": "curve",
        }
        return {
            "theory": {"code": Code},
            "likelihood": {"like": like},
            "params": blocks(self.names),
        }


class Blobs:
    """A black box: Gaussians of unlike shapes, with the given `masses`."""

    def __init__(self, size, masses, seed):
        rng, self.masses = np.random.default_rng(seed), np.array(masses)
        self.names, self.parts = [f"p{j}" for j in range(size)], []
        while len(self.parts) < len(masses):
            centre, axes = (
                rng.uniform(-2.8, 2.8, size),
                stats.ortho_group.rvs(size, random_state=rng),
            )
            if all(np.linalg.norm(centre - part.mean) > 2.5 for part in self.parts):
                self.parts.append(
                    stats.multivariate_normal(
                        centre, axes * rng.uniform(0.1, 0.22, size) ** 2 @ axes.T
                    )
                )

    def _terms(self, points):
        return np.array(
            [
                np.log(m) + part.logpdf(points)
                for m, part in zip(self.masses, self.parts, strict=True)
            ]
        )

    def label(self, points):
        return self._terms(points).argmax(axis=0)

    def truth(self):
        return self.masses, 0.0

    def info(self):
        like = {
            "external": lambda **p: logsumexp(self._terms([p[n] for n in self.names])),
            "input_params": self.names,
        }
        return {"likelihood": {"like": like}, "params": blocks(self.names)}


PROBLEMS = {
    "2 wells in 2": lambda: Wells(2, [2], 11),
    "3 wells in 3": lambda: Wells(3, [3], 12),
    "4 wells in 4": lambda: Wells(4, [2, 2], 13),
    "2 wells in 6": lambda: Wells(6, [2], 14),
    "2 wells in 3, on a theory": lambda: Wells(3, [2], 15, "theory"),
    "4 blobs in 2, a black box": lambda: Blobs(2, [0.45, 0.3, 0.15, 0.1], 16),
    "3 blobs in 4, a black box": lambda: Blobs(4, [0.6, 0.3, 0.1], 17),
}


def measured(job):
    problem = PROBLEMS[job[0]]()
    surrogate, chain, _ = runs.sampled(problem.info(), seed=job[1], evidence=True)
    masses, log_integral = problem.truth()
    found = np.bincount(
        problem.label(chain[problem.names].to_numpy()), chain["weight"], len(masses)
    )
    evidence = surrogate.provenance["evidence"]
    miss = evidence["log_z"] - log_integral + len(problem.names) * np.log(2 * HALF_WIDTH)
    missed = bool(((found == 0) & (masses > 0.05)).any())
    return (
        missed,
        np.abs(found / found.sum() - masses).max(),
        surrogate.n_calls,
        surrogate.verdict,
        abs(miss),
        evidence["error"],
    )


def main(names):
    print(
        "| problem | masses | all found | worst mass error | calls | reliable | worst error in ln Z | stated |\n|---|"
        + "---|" * 7
    )
    with get_context("spawn").Pool(runs.PROCESSES) as pool:
        for name in names:
            results = pool.map(measured, [(name, seed) for seed in SEEDS], 1)
            whole, calls = [r for r in results if not r[0]], [r[2] for r in results]
            masses = ", ".join(f"{mass:.2f}" for mass in np.sort(PROBLEMS[name]().truth()[0])[::-1])
            mass_error, z_error, stated = (
                max((r[k] for r in whole), default=np.nan) for k in (1, 4, 5)
            )
            print(
                f"| {name} | {masses} | {len(whole)}/{len(results)} | {mass_error:.3f} | {min(calls)} to {max(calls)} "
                f"| {sum(r[3] == 'reliable' for r in whole)}/{len(whole)} | {z_error:.3f} | {stated:.3f} |",
                *(f"MISSED: mass off by {r[1]:.2f}, {r[3]}." for r in results if r[0]),
                *(f"UNCOVERED: {r[4]:.3f} > 2 x {r[5]:.3f}." for r in whole if r[4] > 2 * r[5]),
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:] or list(PROBLEMS))
