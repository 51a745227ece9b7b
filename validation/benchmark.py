"""Speed, as ratios within one run on one thread: beside DerivKit, the bare product, and Cobaya."""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import tempfile
import time
import timeit
from itertools import permutations

import cobaya
import numpy as np
from cobaya.model import get_model
from derivkit import ForecastKit
from derivkit.forecasting.expansions import build_delta_chi2_dali
from problems import hollow, info_of

import cobaya_dali
from cobaya_dali import forecast

SPEED_CASES = [(6, 200, 2), (6, 200, 3), (10, 1000, 2), (10, 200, 3)]
BATCH = 100_000
QUIET = {"debug": 40}


def seconds(function):
    timer = timeit.Timer(function)
    number, _ = timer.autorange()
    return min(timer.repeat(5, number)) / number


def speed_case(p, n):
    """Mean exp(B (θ - 1)) and a dense covariance 0.01 I: the Cobaya input and the bare model."""
    matrix, names = 0.3 * np.random.default_rng(0).normal(size=(n, p)), [f"p{i}" for i in range(p)]

    def model(theta):
        model.calls += 1
        return np.exp(matrix @ (np.asarray(theta) - 1))

    model.calls = 0
    mean = eval(f"lambda {', '.join(names)}: model([{', '.join(names)}])", {"model": model})
    like = {"mean": mean, "covariance": 0.01 * np.eye(n), "fiducial": dict.fromkeys(names, 1)}
    params = {name: {"prior": {"min": 0, "max": 2}} for name in names}
    return {
        "likelihood": {"cobaya_dali.GaussianLikelihood": like},
        "params": params,
        **QUIET,
    }, model


def taylor(info, order):
    return cobaya_dali.build(info, order=order, form="paper", refine=False)


def symmetrised(tensor):
    return np.mean([tensor.transpose(axes) for axes in permutations(range(tensor.ndim))], axis=0)


def beside_derivkit(p, n, order):
    info, model = speed_case(p, n)
    surrogate = taylor(info, order)
    ours, model.calls = model.calls, 0
    kit = ForecastKit(model, np.ones(p), 0.01 * np.eye(n))
    tensors = kit.dali(method="finite", forecast_order=order)
    points = 1 + 0.01 * np.random.default_rng(1).normal(size=(BATCH, p))
    point = points[0]
    theirs = seconds(lambda: kit.logposterior_dali(theta=point, dali=tensors, forecast_order=order))
    single, batch = (
        seconds(lambda: surrogate.loglike(point)),
        seconds(lambda: surrogate.loglike(points)) / BATCH,
    )
    (term,) = surrogate.terms
    monomials, out = (
        np.ascontiguousarray(term.basis.at(points)),
        np.empty((BATCH, len(term.factor))),
    )
    bare = seconds(lambda: np.matmul(monomials, term.factor.T, out=out)) / BATCH
    print(
        f"| {p}, {n}, {order} | {model.calls} / {ours} = {model.calls / ours:.1f} | {1e6 * theirs:.0f} "
        f"| {1e6 * single:.1f} ({theirs / single:.0f}×) | {1e6 * batch:.3f} ({theirs / batch:.0f}×) | {batch / bare:.2f} |"
    )
    value = build_delta_chi2_dali(point, np.ones(p), tensors, forecast_order=order)
    mismatch = abs(value / (-2 * surrogate.loglike(point)) - 1)
    for (i, j), tensor in forecast.tensors(surrogate).items() if p == 6 else ():
        if j > 0:
            mismatch = max(
                mismatch,
                np.abs(symmetrised(tensor) - tensors[i][j - 1]).max() / np.abs(tensor).max(),
            )
    return mismatch


def against_data_size():
    points = 1 + 0.01 * np.random.default_rng(1).normal(size=(BATCH, 6))
    small, large = (taylor(speed_case(6, n)[0], 2) for n in (50, 3000))
    ratio = seconds(lambda: large.loglike(points)) / seconds(lambda: small.loglike(points))
    print(f"A batch on 3000 data takes {ratio:.2f} times as long as on 50.")


def mcmc_step(likelihood, params):
    mcmc = {"max_samples": 5000, "learn_proposal": False, "measure_speeds": False, "seed": 0}
    sampler = cobaya.run(
        {
            "likelihood": likelihood,
            "params": params,
            "sampler": {"mcmc": mcmc},
            "test": True,
            **QUIET,
        }
    )[1]
    started = time.perf_counter()
    sampler.run()
    return (time.perf_counter() - started) / sampler.n_steps_raw


def inside_cobaya():

    class Empty(cobaya.likelihood.Likelihood):
        def get_allow_agnostic(self):
            return True

        def logp(self, **params):
            return 0.0

    with tempfile.TemporaryDirectory() as folder:
        cobaya_dali.build(speed_case(6, 200)[0], order=2).save(f"{folder}/s.npz")
        # Such short steps are all accepted, so both chains do the same bookkeeping.
        params = {
            f"p{i}": {"prior": {"min": 0, "max": 2}, "ref": 1, "proposal": 1e-7} for i in range(6)
        }
        likelihoods = (
            {"cobaya_dali.DALILikelihood": {"file": f"{folder}/s.npz"}},
            {"empty": Empty},
        )
        ours, empty = np.min(
            [[mcmc_step(like, params) for like in likelihoods] for _ in range(5)], axis=0
        )
    print(
        f"An mcmc step takes {1e6 * ours:.0f} µs, {ours / empty:.2f} times one on an empty likelihood."
    )


def resummed_cost():
    for case, info in (("ring", hollow(2).info()), ("jla", info_of("jla"))):
        surrogate, model = cobaya_dali.build(info | QUIET, form="resummed"), get_model(info | QUIET)
        points = np.tile(surrogate.draws, (10, 1))
        exact = seconds(lambda m=model, x=points[0]: m.loglike(x, cached=False))
        single = seconds(lambda s=surrogate, x=points[0]: s.loglike(x))
        batch = seconds(lambda s=surrogate, x=points: s.loglike(x)) / len(points)
        print(
            f"Resummed {case}: {1e6 * single:.0f} µs, {1e6 * batch:.1f} in batches; exact {1e6 * exact:.0f}."
        )


if __name__ == "__main__":
    print(
        "| p, n, order | calls: DerivKit / ours | DerivKit, µs | one point, µs | batch, µs | batch / bare product |"
    )
    print("|---|---|---|---|---|---|")
    worst = max(beside_derivkit(*case) for case in SPEED_CASES)
    print(f"Values and symmetrised tensors differ from DerivKit's by at most {worst:.0e}.")
    against_data_size()
    inside_cobaya()
    resummed_cost()
