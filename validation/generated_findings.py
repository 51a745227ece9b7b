"""ln Z, best fits and profiles on seeded problems: python validation/generated_findings.py FIRST END

`Problem(seed)` is a problem with its answers by quadrature, and `measure(seed)` gives the errors of
a run on it. Each seed's figures are appended to validation/cache/generated_findings.jsonl, and are
read from there the next time. Delete that file to repeat the runs.

The priors of `a` and `b` go through scipy's continuous families. The likelihood is a bent ridge in
these two, with a bound, a period, a second mode or noise. Up to two more parameters follow them
with Gaussian scatter, so they integrate out in closed form. `a` is profiled.
"""

import json
import sys
import time
import zlib
from functools import cached_property

import runs  # isort: skip
import cobaya
import numpy as np
from cobaya.log import LoggedError
from cobaya.theory import Theory
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats._distr_params import distcont

# `vonmises` repeats along the whole line, so it has no integral, and Cobaya fails on the far
# quantiles of `norminvgauss`. The others' densities are slow numerical sums or integrals.
LEFT_OUT = {"vonmises", "norminvgauss", "levy_stable", "studentized_range", "kstwo", "ksone"}
# With the shapes that scipy's own tests use.
SHAPES = {name: shapes for name, shapes in sorted(distcont) if name not in LEFT_OUT}
FAMILIES = list(SHAPES)
COMMON = ("uniform", "norm", "loguniform", "lognorm", "cauchy", "halfcauchy", "t", "halfnorm")
KINDS = ("plain", "bound", "periodic", "modes", "bound", "periodic", "modes", "light_mode", "noise")
EXTERNALS = (None, None, None, "gaussian", "narrow", "cut", "disc")
GUISES = ("gaussian", "gaussian", "black_box", "black_box", "theory")
# Where Cobaya's `minimize` ends an unbounded prior.
TAIL = 2.5e-7
# In the likelihood's widths: how far the grids reach from a peak, and half a follower's box.
REACH, FOLLOWER_BOX = 12.0, 40.0
# Cells along each axis. Twice as many move ln Z by less than 0.005.
CELLS = 1200
# Cells of equal prior mass on each side beyond the grid, which a cut needs for its normalisation.
TAIL_CELLS = 300
# Profiles are compared up to this Δχ², just past the 95 % interval.
COMPARED = 4.0
# The targets: in χ², in stated errors, and in ln Z.
CHI2_TARGET, STATED_ERRORS, FAR_OFF = 0.1, 3.0, 0.5


class Problem:
    def __init__(self, seed):
        rng = np.random.default_rng([seed, 18])
        self.kind, self.external, self.guise = map(rng.choice, (KINDS, EXTERNALS, GUISES))
        # Any run of as many seeds as there are families meets them all, and 100 seeds nearly all.
        rare, other = FAMILIES[seed % len(FAMILIES)], rng.choice(COMMON if seed % 3 else FAMILIES)
        self.families = [rare, str(other)][:: rng.choice([-1, 1])]
        self.circle = int(rng.integers(2)) if self.kind == "periodic" else None
        if self.circle is not None:
            self.families = ["uniform", rare][:: 1 - 2 * self.circle]
        self.priors = [_drawn_prior(family, rng) for family in self.families]
        if self.circle is not None:
            # Cobaya refuses a period whose upper bound is rounded out of the prior.
            pdf = _frozen(self.priors[self.circle])
            self.priors[self.circle]["loc"] *= bool(pdf.pdf(pdf.support()).all())
        self.pdfs = [_frozen(prior) for prior in self.priors]
        self.support = np.array([pdf.support() for pdf in self.pdfs])
        ends = np.array([pdf.ppf([TAIL, 1 - TAIL]) for pdf in self.pdfs])
        self.box = np.where(np.isfinite(self.support), self.support, ends)
        self._place(rng)
        self.slope, self.bend = rng.uniform(-1, 1), rng.uniform(-0.3, 0.3)
        self.tilt, self.gain = rng.uniform(0.5, 2.2), 10 ** rng.uniform(-0.4, 0.4)
        self.followers = rng.uniform(-1, 1, (rng.integers(3), 2))
        if self.kind == "light_mode":
            self.gain, self.followers = rng.uniform(20, 40), rng.uniform(-0.1, 0.1, (2, 2))
            self.slope = self.bend = 0.0
        self.noise = 10 ** rng.uniform(-2, -0.5) * (self.kind == "noise")
        self.names = ["a", "b", "c", "d"][: 2 + len(self.followers)]
        # The external prior's middle and size, in the likelihood's widths.
        self.start = np.clip(self.centre, *(self.box + np.outer(self.widths, [0.1, -0.1])).T)
        self.middle = (self.start - self.centre) / self.widths + rng.uniform(-0.3, 0.3, 2)
        self.size, self.lean = rng.uniform(1, 3), rng.uniform(-1, 1)
        if self.external == "narrow":
            self.size = 10 ** rng.uniform(-1.5, -0.5)
            self.middle = (self.start - self.centre) / self.widths
        if self.circle is not None and self.external in ("cut", "disc"):
            self.external = "gaussian"

    def _place(self, rng):
        """The likelihood's `centre` and `widths`, and the `gap` in widths to a second mode."""
        self.centre = np.array([pdf.ppf(rng.uniform(0.1, 0.9)) for pdf in self.pdfs])
        spreads = np.array([np.ptp(pdf.ppf([0.25, 0.75])) for pdf in self.pdfs])
        self.widths, self.gap = spreads * 10 ** rng.uniform(-2.3, -0.5, 2), 0.0
        if self.kind == "bound":
            for j, side in rng.permutation(np.argwhere(np.isfinite(self.support)))[:1]:
                # Some families have next to no mass beside their bound.
                near = self.pdfs[j].ppf([0.02, 0.98][side]) - self.support[j, side]
                self.widths[j] = max(self.widths[j], abs(near) / 2)
                inward = (1 - 2 * side) * rng.uniform(-1, 2)
                self.centre[j] = self.support[j, side] + inward * self.widths[j]
        if (j := self.circle) is not None:
            period = np.ptp(self.support[j])
            self.widths[j] = period * 10 ** rng.uniform(-2, -0.7)
            offset = self.widths[j] * rng.uniform(-2, 2) if rng.random() < 0.7 else period / 3
            self.centre[j] = self.support[j, 0] + offset % period
        if self.kind in ("modes", "light_mode"):
            self.centre[0], second = rng.permutation(self.pdfs[0].ppf([0.25, 0.75]))
            self.gap = rng.uniform(8, 25) * np.sign(second - self.centre[0])
            self.widths[0] = (second - self.centre[0]) / self.gap

    def _offsets(self, a, b):
        """From the centre, in widths; and for a period, the second residual that closes it."""
        u, closing = (
            [(a - self.centre[0]) / self.widths[0], (b - self.centre[1]) / self.widths[1]],
            0,
        )
        if (j := self.circle) is not None:
            radius = np.ptp(self.support[j]) / self.widths[j] / (2 * np.pi)
            u[j], closing = radius * np.sin(u[j] / radius), radius * (1 - np.cos(u[j] / radius))
        return *u, closing

    def _gain(self, u):
        """By how much the other parameters are better measured: `gain` at the higher mode."""
        return self.gain ** np.cos(np.pi / 2 * np.clip(u / self.gap, 0, 1)) if self.gap else 1.0

    def _residuals(self, a, b):
        u, v, closing = self._offsets(a, b)
        across = v - self.slope * 3 * np.tanh(u / 3) - self.bend * u**2 / (1 + u**2 / 9)
        if self.gap:
            return u * (1 - u / self.gap), self._gain(u) * across, self.tilt * u / self.gap
        return u, across, closing

    def chi2(self, a, b):
        """With the followers at their best."""
        return sum(np.square(r) for r in self._residuals(a, b))

    def mean(self, point):
        """The residuals at one point, with no noise."""
        u, v, _ = self._offsets(*point[:2])
        rest = self._gain(u) * (point[2:] - self.followers @ (3 * np.tanh(np.array([u, v]) / 3)))
        return np.array([*self._residuals(*point[:2]), *rest])

    def _log_external(self, a, b):
        """Without its hard edges, which `_allowed` gives."""
        u, v, closing = self._offsets(a, b)
        if self.external not in ("gaussian", "narrow"):
            return np.zeros(np.broadcast(a, b).shape)
        squares = (u - self.middle[0]) ** 2 + (v - self.middle[1]) ** 2 + closing**2
        return -squares / self.size**2 / 2

    def _allowed(self, a):
        """The least and the greatest b that the external prior allows."""
        u = (a - self.centre[0]) / self.widths[0] - self.middle[0]
        low, high = np.full(np.shape(a), -np.inf), np.full(np.shape(a), np.inf)
        if self.external == "cut":
            low = self.lean * u - self.size / 2
        if self.external == "disc":
            high = np.sqrt(np.maximum(self.size**2 - u**2, 0))
            low = -high
        return [self.centre[1] + self.widths[1] * (self.middle[1] + v) for v in (low, high)]

    def info(self):
        def mean(**values):
            point = np.array([values[name] for name in self.names], dtype=float)
            noise = np.random.default_rng(zlib.crc32(point.tobytes())).normal()
            # A residual of 5 turns this into the wanted scatter in χ².
            return np.append(self.mean(point), 5 + self.noise * noise / 10)

        def external(a, b):
            low, high = self._allowed(a)
            return np.where((b > low) & (b < high), self._log_external(a, b), -np.inf)[()]

        params = {
            n: {"prior": p, "ref": float(x)}
            for n, p, x in zip("ab", self.priors, self.start, strict=True)
        }
        params |= {n: {"prior": [-FOLLOWER_BOX, FOLLOWER_BOX], "ref": 0.0} for n in self.names[2:]}
        if self.circle is not None:
            params["ab"[self.circle]]["periodic"] = True
        # Without a `ref` the run looks for modes. A disc holds only one, and is too small to be hit.
        if self.gap and self.external != "disc":
            del params["a"]["ref"]
        info = {"params": params} | ({"prior": {"extra": external}} if self.external else {})
        return info | _blocks(self.guise, mean, self.names)

    @property
    def constant(self):
        """What the model's χ² has beyond `chi2`: the last residual and a Gaussian's normalisation."""
        return 25 + (len(self.names) + 2) * np.log(2 * np.pi)

    def _edges(self, j, limits, count=CELLS):
        """Of cells along axis j that cover the likelihood and a smooth external prior."""
        if j == self.circle:
            spans = [
                self.support[j],
                *(self._near_external(j) + k * np.ptp(self.support[j]) for k in (-1, 0, 1)),
            ]
        else:
            reach = np.array(
                [min(self.gap, 0) * (j == 0) - REACH, max(self.gap, 0) * (j == 0) + REACH]
            )
            spans = [self.centre[j] + self.widths[j] * reach, self._near_external(j)]
            # The ridge of a light mode is thin.
            spans += [self.centre[j] + self.widths[j] * np.array([-0.5, 0.5])] * (
                self.kind == "light_mode"
            )
        return np.unique([np.linspace(*np.clip(span, *limits[j]), count) for span in spans])

    def _near_external(self, j):
        reach = self.size * (1 if self.external == "disc" else 6) * np.array([-1, 1])
        return self.centre[j] + self.widths[j] * (self.middle[j] + reach)

    @cached_property
    def log_z(self):
        """Each cell has its exact prior mass, so poles and heavy tails do no harm."""
        edges = [self._edges(j, self.support, CELLS // 2) for j in range(2)]
        a, b = ((e[1:] + e[:-1]) / 2 for e in edges)
        below_a, below_b = (pdf.cdf(e) for pdf, e in zip(self.pdfs, edges, strict=True))
        low, high = (np.interp(end, edges[1], below_b)[:, None] for end in self._allowed(a))
        masses = np.diff(below_a)[:, None] * np.diff(np.clip(below_b, low, high))
        masses *= np.exp(self._log_external(a[:, None], b))
        norm = masses.sum() if self.external else 1.0
        if self.external == "cut":
            levels = (np.arange(TAIL_CELLS) + 0.5) / TAIL_CELLS
            outside = np.concatenate([levels * below_a[0], 1 - levels * (1 - below_a[-1])])
            weights = np.repeat([below_a[0], 1 - below_a[-1]], TAIL_CELLS) / TAIL_CELLS
            everywhere = np.append(np.nan_to_num(self.pdfs[0].ppf(outside)), a)
            norm = np.append(weights, np.diff(below_a)) @ self.pdfs[1].sf(
                self._allowed(everywhere)[0]
            )
        share = np.sqrt(2 * np.pi) / self._gain(self._offsets(a, a)[0]) / (2 * FOLLOWER_BOX)
        masses *= np.reshape(share, (-1, 1)) ** len(self.followers)
        total = logsumexp(-self.chi2(a[:, None], b) / 2, b=np.maximum(masses, 0))
        return float(total - np.log(norm) - self.constant / 2)

    def lowest_at(self, a):
        """The least `chi2` at each of the values `a`, by ever finer grids in b."""
        ends = self._edges(1, self.box)[[0, -1]]
        low, high = self._allowed(a)
        is_empty = np.maximum(low, ends[0]) >= np.minimum(high, ends[1])
        low, high = np.clip(low, *ends), np.clip(high, *ends)
        for count in (400, 40, 40):
            b = np.linspace(low, high, count)
            values = self.chi2(a, b)
            best, step = b[values.argmin(axis=0), np.arange(len(a))], b[1] - b[0]
            low, high = np.maximum(best - step, low), np.minimum(best + step, high)
        return np.where(is_empty, np.inf, values.min(axis=0))

    @cached_property
    def profile(self):
        """Values of `a`, and the least `chi2` at each."""
        a = self._edges(0, self.box)
        return a, self.lowest_at(a)

    def minus_log_posterior(self, a, b):
        """Up to a constant, and within the prior's support."""
        low, high = self._allowed(a)
        own = self.pdfs[0].logpdf(a) + self.pdfs[1].logpdf(b) + self._log_external(a, b)
        return np.where((b > low) & (b < high), self.chi2(a, b) / 2 - own, np.inf)

    @cached_property
    def least_minus_log_posterior(self):
        """From the best cell of a grid, polished. At a prior's pole it only falls further."""
        a, b = ((e[1:] + e[:-1]) / 2 for e in (self._edges(j, self.support, 400) for j in (0, 1)))
        i, k = np.unravel_index(self.minus_log_posterior(a[:, None], b).argmin(), (len(a), len(b)))
        simplex = np.array([a[i], b[k]]) + 0.01 * self.widths * np.array([[0, 0], [1, 0], [0, 1]])
        options = {"initial_simplex": simplex, "fatol": 1e-5, "xatol": np.inf}
        found = minimize(
            lambda x: max(self.minus_log_posterior(*x), -1e9),
            simplex[0],
            method="Nelder-Mead",
            options=options,
        )
        return float(found.fun)


def _drawn_prior(family, rng):
    """Cobaya's `prior` block, at a scale from a thousandth to a thousand."""
    labels = (getattr(stats, family).shapes or "").replace(",", " ").split()
    scale = float(10 ** rng.uniform(-3, 3))
    place = {"loc": scale * float(rng.choice([0, 0, -1, 20])), "scale": scale}
    return {"dist": family} | place | dict(zip(labels, SHAPES[family], strict=True))


def _frozen(prior):
    return getattr(stats, prior["dist"])(**{k: v for k, v in prior.items() if k != "dist"})


def _blocks(guise, mean, names):
    """The same unit Gaussian: as residuals, as ln L alone, or as a function of a theory."""
    count, listed = len(names) + 2, ", ".join(names)

    def loglike(residuals):
        return -(residuals @ residuals + count * np.log(2 * np.pi)) / 2

    class Code(Theory):
        params = dict.fromkeys(names)

        def calculate(self, state, want_derived=True, **values):
            state["curve"] = mean(**values)

        def get_curve(self):
            return self.current_state["curve"]

    if guise == "theory":
        like = {"external": lambda _self: loglike(_self.provider.get_curve()), "requires": "curve"}
        return {"theory": {"code": Code}, "likelihood": {"like": like}}
    if guise == "black_box":
        like = {"external": lambda **values: loglike(mean(**values)), "input_params": names}
        return {"likelihood": {"like": like}}
    named = eval(f"lambda {listed}: mean({', '.join(f'{n}={n}' for n in names)})", {"mean": mean})
    like = {"class": "cobaya_dali.GaussianLikelihood", "mean": named}
    return {"likelihood": {"like": like | {"data": np.zeros(count), "covariance": np.ones(count)}}}


def measure(seed):
    """A run's errors against quadrature. A finding that the run withholds has none of its keys."""
    problem, started = Problem(seed), time.perf_counter()
    result = {"seed": seed, "families": problem.families, "kind": str(problem.kind)}
    result |= {"external": problem.external, "guise": str(problem.guise)}
    options = {"evidence": True, "profile": ["a"], "ess": 3000, "seed": seed}
    try:
        info = problem.info() | {"debug": 50, "sampler": {"cobaya_dali.DALISampler": options}}
        found = cobaya.run(info)[1].products()
    except LoggedError as refusal:
        return result | {"refused": str(refusal)}
    surrogate, (values, exact) = found["surrogate"], problem.profile
    result |= {"seconds": time.perf_counter() - started, "calls": surrogate.n_calls}
    result |= {"calls_beyond": surrogate.provenance.get("calls_beyond", 0)}
    result |= {"verdict": surrogate.verdict, "reasons": list(surrogate.assessment.reasons)}
    if "logZ" in found:
        result |= {"log_z_error": found["logZ"] - problem.log_z, "log_z_stated": found["logZstd"]}
    if "best_fit" in found:
        fit, top = (np.array([found[k][n] for n in problem.names]) for k in ("best_fit", "minimum"))
        # Both the χ² that is written, and that of the point without its noise.
        both = found["best_fit"]["chi2"] - problem.constant, np.square(problem.mean(fit)).sum()
        result["best_fit_error"] = float(np.abs(np.subtract(both, exact.min())).max())
        above = problem.minus_log_posterior(*top[:2]) - problem.least_minus_log_posterior
        result["minimum_error"] = float(2 * above + np.square(problem.mean(top)[3:]).sum())
    if profile := found.get("profiles", {}).get("a"):
        depths = exact - exact.min()
        if problem.circle == 0:
            period, middle = np.ptp(problem.support[0]), profile.values[[0, -1]].mean()
            values = values - period * np.round((values - middle) / period)
        errors = np.interp(values, profile.values, profile.delta_chi2) - depths
        own = profile.delta_chi2 - (problem.lowest_at(profile.values) - exact.min())
        errors = np.append(errors[depths < COMPARED], own[profile.delta_chi2 < COMPARED])
        inside = [values[depths < level] for level in (1, 3.84)]
        shifts = [
            np.subtract(profile.interval(level), [v.min(), v.max()])
            for level, v in zip((1, 3.84), inside, strict=True)
        ]
        result["interval_error"] = float(np.abs(shifts).max() / problem.widths[0])
        result |= {"profile_error": float(np.abs(errors).max()), "notes": list(profile.notes)}
    return result


def misses(result):
    """The targets that a run misses, whatever it warns of."""
    error = abs(result.get("log_z_error", np.nan))
    missed = {
        "ln Z withheld": "log_z_error" not in result,
        "ln Z beyond three stated errors": error > STATED_ERRORS * result.get("log_z_stated", 0),
        "ln Z over 0.5 off": error > FAR_OFF,
    }
    for key in ("best_fit", "minimum", "profile"):
        missed[f"{key} off or withheld"] = not result.get(f"{key}_error", np.inf) <= CHI2_TARGET
    return [name for name, is_missed in missed.items() if is_missed]


def main(first, end):
    path = runs.RESULTS.parent / "generated_findings.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    known = {r["seed"]: r for r in map(json.loads, path.read_text().splitlines())}
    for seed in range(first, end):
        if seed not in known:
            known[seed] = measure(seed)
            with path.open("a") as file:
                print(json.dumps(known[seed]), file=file)
        if missed := misses(known[seed]):
            print(missed, known[seed], flush=True)
    results = [known[seed] for seed in range(first, end)]
    missed = [name for result in results for name in misses(result)]
    print(f"Of {len(results)} runs:", {name: missed.count(name) for name in sorted(set(missed))})
    print(sum(r.get("verdict") == "reliable" for r in results), "are reliable;", end=" ")
    print(sum(bool(r.get("notes")) for r in results), "profiles carry a note.")
    for key in (
        "log_z_error",
        "log_z_stated",
        "best_fit_error",
        "minimum_error",
        "profile_error",
        "interval_error",
        "calls_beyond",
        "seconds",
    ):
        sizes = np.abs([r[key] for r in results if key in r])
        print(f"{key}: median {np.median(sizes):.3f}, largest {sizes.max():.3f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
