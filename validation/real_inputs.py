"""Cobaya's own likelihoods on CAMB: python validation/real_inputs.py PART [PART ...]

The inputs are in validation/inputs and yaml_examples, and each says how to get its data.
Runs are kept in validation/cache/real, and all parts take about two hours.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import cobaya
import getdist
import numpy as np
from cobaya.model import get_model
from cobaya.yaml import yaml_dump, yaml_load_file
from independent import CACHE, FIGURES, error, summarise
from scipy import stats

import cobaya_dali
from cobaya_dali.cli import main as command
from cobaya_dali.evaluate.plan import Plan
from cobaya_dali.evaluate.runs import Runs, blank_products
from cobaya_dali.evaluate.session import calling
from cobaya_dali.forecast.draws import own_target
from cobaya_dali.model.models import make_model
from cobaya_dali.options import Options
from cobaya_dali.posterior.correction import widened_draws
from cobaya_dali.posterior.quantiles import effective_size

INPUTS = Path(__file__).parent / "inputs", Path(__file__).parents[1] / "yaml_examples"
FOLDER, SAMPLER = CACHE / "real", "cobaya_dali.DALISampler"
DESI, UNION3, LENSING = "bao.desi_dr2.desi_bao_all", "sn.union3", "planck_2018_lensing.native"
# Planck 2018 (arXiv:1807.06209), table 2: TT,TE,EE+lowE+lensing.
PLANCK = {
    "ombh2": (0.02237, 0.00015),
    "omch2": (0.1200, 0.0012),
    "theta_MC_100": (1.04092, 0.00031),
}
PLANCK |= {
    "tau": (0.0544, 0.0073),
    "logA": (3.044, 0.014),
    "ns": (0.9649, 0.0042),
    "H0": (67.36, 0.54),
}
PLANCK |= {"omegam": (0.3153, 0.0073), "sigma8": (0.8111, 0.0060), "rdrag": (147.09, 0.26)}


def given(name):
    (file,) = (file for folder in INPUTS for file in folder.glob(f"{name}.yaml"))
    info = yaml_load_file(str(file))
    return {key: block for key, block in info.items() if key not in ("sampler", "output")}


def written(label, info, sampler):
    FOLDER.mkdir(parents=True, exist_ok=True)
    (file := FOLDER / f"{label}.yaml").write_text(
        yaml_dump(info | {"sampler": sampler, "output": str(FOLDER / label)})
    )
    return file


def timed(file, *flags):
    started = time.perf_counter()
    with file.with_suffix(".log").open("a") as log:
        subprocess.run(["cobaya-run", *flags, file], stdout=log, stderr=log, check=True)
    return time.perf_counter() - started


def run(label, info=None, flag="-f", **options):
    """The surrogate of a run, which is made unless it is there or is to be resumed."""
    seconds, file = None, FOLDER / f"{label}.dali.npz"
    if flag != "-f" or not file.exists():
        seconds = timed(written(label, info or given(label), {SAMPLER: options}), flag)
    surrogate = cobaya_dali.load(file)
    known = surrogate.provenance
    cost = (
        f"{seconds:.0f} s, {seconds - surrogate.n_calls * known['seconds_per_call']:.0f} s outside calls; "
        if seconds and flag == "-f"
        else ""
    )
    print(
        f"{label}: {surrogate.n_calls} calls in {known['rounds']} rounds, {known['runs']} runs; {cost}{surrogate.assessment}",
        flush=True,
    )
    return surrogate


def chain(root, burn_in=0.0):
    return getdist.loadMCSamples(
        str(FOLDER / root), no_cache=True, settings={"ignore_rows": burn_in}
    )


def apart(one, other):
    names = [p.name for p in other.paramNames.names if not p.isDerived]
    return error(
        *(summarise(np.column_stack([s[n] for n in names]), s.weights) for s in (one, other))
    )


def misfit(label, rows=20):
    """The r.m.s. error of the chain's χ² at random rows."""
    samples, model = chain(label), get_model(given(label) | {"debug": 50})
    chosen = np.random.default_rng(0).choice(
        samples.numrows, rows, p=samples.weights / samples.norm
    )
    names = list(model.parameterization.sampled_params())
    errors = [
        samples["chi2"][i] + 2 * model.loglike([samples[n][i] for n in names])[0] for i in chosen
    ]
    print(f"  chi2 is off by {np.sqrt(np.mean(np.square(errors))):.3f} r.m.s.", flush=True)


def planck():
    run("planck")
    misfit("planck")
    samples = chain("planck")
    for name, (mean, width) in PLANCK.items():
        ours, sigma = samples.mean(name), samples.std(name)
        print(
            f"| {name} | {mean} ± {width} | {ours:.6g} ± {sigma:.2g} | {(ours - mean) / width:+.2f} | {sigma / width:.3f} |"
        )


def spt3g():
    """Balkenhol et al. (arXiv:2212.05642) publish H0 = 68.3 ± 1.5 and S8 = 0.797 ± 0.042."""
    run("spt3g")
    misfit("spt3g")
    samples = chain("spt3g")
    for name in ("H0", "S8"):
        print(f"  {name} = {samples.mean(name):.4g} ± {samples.std(name):.3g}")


def long_chain(label, info, samples):
    settings = {
        "seed": 1,
        "Rminus1_stop": 0,
        "max_samples": samples,
        "covmat": str(FOLDER / f"{label}.covmat"),
    }
    if not (FOLDER / f"{label}_long.1.txt").exists():
        timed(written(f"{label}_long", info, {"mcmc": settings}), "-f")
    exact = chain(f"{label}_long", 0.03)
    ess = min(exact.getEffectiveSamples(j) for j in range(exact.paramNames.numNonDerived()))
    print(
        f"  {apart(chain(label), exact):.3f} sigma from an exact chain of effective size {ess:.0f}",
        flush=True,
    )


def sdss():
    run("sdss")
    print(
        f"  mcmc takes {timed(written('sdss_mcmc', given('sdss'), {'mcmc': {'seed': 1}}), '-f'):.0f} s"
    )
    misfit("sdss")
    samples, model = chain("sdss"), get_model(given("sdss") | {"debug": 50})
    # Three parameters need no chain: exact calls weight draws from a wide Student's t.
    wide = stats.multivariate_t(samples.getMeans()[:3], 1.2 * samples.cov()[:3, :3], df=8, seed=0)
    points = wide.rvs(10_000)
    logs = np.array([model.logpost(point) for point in points]) - wide.logpdf(points)
    weighted(samples.samples[:, :3], samples.weights, points, logs)


def weighted(rows, counts, points, logs):
    weights = np.exp(logs - logs.max())
    shift, ess = error(summarise(rows, counts), summarise(points, weights)), effective_size(weights)
    print(f"  {shift:.3f} sigma from weighted exact values of effective size {ess:.0f}", flush=True)


def bicep_keck():
    run("bicep_keck")
    misfit("bicep_keck", 20)
    run("generous", given("bicep_keck"), accuracy=0.02, seed=1, ess=2000)
    served = {"cobaya_dali.DALITheory": {"file": str(FOLDER / "generous.dali.npz")}}
    info = given("bicep_keck") | {"theory": served}
    # A chain is too slow to show 0.1 sigma, and weights cannot show a missed region; so take both.
    surrogate, samples = cobaya_dali.load(FOLDER / "bicep_keck.dali.npz"), chain("bicep_keck")
    model, rng = get_model(info | {"debug": 50}), np.random.default_rng(0)
    points, proposal = widened_draws(own_target(surrogate), surrogate.draws, 30_000, rng, 1.5)
    logs = np.array([model.logpost(point) for point in points]) - proposal
    weighted(np.column_stack([samples[n] for n in surrogate.names]), samples.weights, points, logs)
    long_chain("bicep_keck", info, 50_000)


def des():
    run("des")


def des_check():
    flags = ["--surrogate", FOLDER / "des.dali.npz", "--reference", "importance", "--calls", 300]
    command(list(map(str, ["validate", FOLDER / "des.yaml", "-o", FOLDER / "des_report", *flags])))


def resume():
    """plik_lite is killed halfway. Every call that ended has its file, so none is repeated."""
    file = written("plik_lite", given("plik_lite"), {SAMPLER: None})
    process = subprocess.Popen(["cobaya-run", "-f", file], stdout=subprocess.DEVNULL)
    time.sleep(10)
    while len(stored := list(FOLDER.glob("plik_lite.dali_calls/*/*.npz"))) < 20:
        time.sleep(0.2)
    process.send_signal(signal.SIGKILL)
    process.wait()
    surrogate, now = run("plik_lite", flag="-r"), list(FOLDER.glob("plik_lite.dali_calls/*/*.npz"))
    print(
        f"  killed with {len(stored)} calls stored; the store now has {len(now)}, for {surrogate.n_calls} calls"
    )


def batch():
    run("batch", given("plik_lite"), batch=32)
    print(f"  {apart(chain('batch'), chain('plik_lite')):.3f} sigma from the default run")


def covmat():
    run("covmat", given("plik_lite"), covmat=str(FOLDER / "plik_lite.covmat"))


def best_fit():
    known = run("plik_lite", flag="-r", best_fit=True).provenance
    print(
        f"  {known['calls_beyond']} more calls:",
        {kind: (row["chi2"], 2 * row["minuslogpost"]) for kind, row in known["best_fit"].items()},
    )


def minimize():
    """From the input's `ref`, with our covmat, on the expanded CAMB; one exact call at its end."""
    settings, info = (
        {"best_of": 1, "seed": 1, "covmat": str(FOLDER / "plik_lite.covmat")},
        given("plik_lite") | {"debug": 40},
    )
    served = {"cobaya_dali.DALITheory": {"file": str(FOLDER / "planck.dali.npz")}}
    model = get_model(info)
    for ignore_prior in (False, True):
        sampler = {"minimize": settings | {"ignore_prior": ignore_prior}}
        found = cobaya.run(info | {"theory": served, "sampler": sampler})[1].products()
        exact = model.logposterior(
            [found["minimum"][name] for name in model.parameterization.sampled_params()]
        )
        print(
            f"minimize, {ignore_prior=}: chi2 {-2 * exact.loglike:.3f}, -2 ln P {-2 * exact.logpost:.3f}, {found['result_object'].nf} calls"
        )


def workers():
    """DES's likelihood alone, on its expanded theory; run it on an idle machine."""
    served = {"cobaya_dali.DALITheory": {"file": str(FOLDER / "des.dali.npz")}}
    info, results = given("des") | {"theory": served, "debug": 50}, []
    for count in (1, 2):
        options, points = (
            Options(workers=count, route="theory"),
            cobaya_dali.load(FOLDER / "des.dali.npz").draws,
        )
        with make_model(info) as model, calling(model, options, None, None) as session:
            session.begin(points, "")
            plan = Plan(model, options, session.shared)
            runs = Runs(session.server, plan, blank_products(session.shared, plan), session.prior)
            vectors = np.tile(session.shared["products"], (300, 1))
            runs.loglikes(None, points[-8:], vectors[:8])
            started = time.perf_counter()
            results.append(
                (runs.loglikes(None, points[:300], vectors), time.perf_counter() - started)
            )
    print(
        f"Two workers are {results[0][1] / results[1][1]:.2f} times faster; same values: {np.array_equal(results[0][0], results[1][0])}"
    )


def dark_energy():
    run("planck_desi_w0wa")
    samples = chain("planck_desi_w0wa")
    print(
        " ",
        *(f"{name} = {samples.mean(name):.2f} +- {samples.std(name):.2f}" for name in ("w", "wa")),
    )


def profile():
    known = run("planck_desi_w0wa", flag="-r", profile="wa").provenance
    print(f"  the profile took {known['calls_beyond']} calls")
    print((FOLDER / "planck_desi_w0wa.profile_wa.txt").read_text().splitlines()[-1])


def table():
    def without(name):
        info = given("planck_desi_w0wa")
        info["likelihood"] = {like: None for like in (*info["likelihood"], UNION3) if like != name}
        return info

    run("all", without(None))
    totals = np.zeros(2, dtype=int)
    for label, name in (("no_union3", UNION3), ("no_desi", DESI), ("no_lensing", LENSING)):
        own = "planck_desi_w0wa" if name == UNION3 else label
        totals += (
            run(f"{label}_reused", without(name), reuse=str(FOLDER / "all")).n_calls,
            run(own, without(name)).n_calls,
        )
        print(f"  {apart(chain(f'{label}_reused'), chain(own)):.3f} sigma apart", flush=True)
    print(f"With reuse {totals[0]} calls, alone {totals[1]}: {totals[0] / totals[1]:.0%}")


def figure():
    """The README's picture, from the runs of `table`."""
    roots = {
        "Planck + Union3": "no_desi_reused",
        "Planck + DESI": "planck_desi_w0wa",
        "Planck + DESI + Union3": "all",
    }
    flags = ["-o", FOLDER / "dark_energy", "--params", "w", "wa", "omegam", "--labels", *roots]
    command(list(map(str, ["compare", *(FOLDER / root for root in roots.values()), *flags])))
    shutil.copy(FOLDER / "dark_energy.png", FIGURES)


def rerun():
    info = given("plik_lite")
    info["params"]["tau"]["prior"] = {"dist": "norm", "loc": 0.056, "scale": 0.007}
    run("new_prior", info, reuse=str(FOLDER / "plik_lite"))
    info = given("plik_lite")
    (name,) = info["likelihood"]
    info["likelihood"][name] = {"dataset_params": {"bins_for_L_range": "30 2000"}}
    run("new_data", info, reuse=str(FOLDER / "plik_lite"))


if __name__ == "__main__":
    for part in sys.argv[1:]:
        globals()[part]()
