"""Tests of a model, against published numbers and by their coverage: python validation/model_tests.py PART ...

    closed_form   DESI alone and with Union3, on distances in closed form, beside exact mocks
    camb          the same on CAMB
    planck        planck_desi_w0wa with its Gaussian priors counted
    speed         its time for 10,000 mocks beside that of its build, on the stored calls
    neutrinos     the limit on the neutrino mass from plik-lite, lensing and DESI
    tension       DESI against Planck in LCDM
    coverage      a curved problem with a bound, over 300 data sets

The real inputs are kept in validation/cache/real, and resume.
"""

import real_inputs as real  # isort: skip

import json
import sys
import time
from unittest.mock import patch

import cobaya
import numpy as np
from cobaya.model import get_model
from problems import example
from scipy import stats

import cobaya_dali
from cobaya_dali import run
from cobaya_dali.cli import main as command
from cobaya_dali.core.significance import tests_in_words
from cobaya_dali.results import hypothesis
from cobaya_dali.results.tests_of_model import Tests

LCDM = {"w": -1, "wa": 0}


def shown(label, surrogate):
    known = surrogate.provenance
    print(
        f"{label}: {surrogate.n_calls} calls, and {known['calls_beyond']} beyond; {surrogate.verdict}"
    )
    print(*tests_in_words(known["tests"]), sep="\n")
    if checks := known["tests"].get("hypothesis", {}).get("checks"):
        print(
            "  mocks' delta chi2:",
            {kind: np.round(own, 2).tolist() for kind, own in checks.items()},
            flush=True,
        )


def distance_moduli(z, omegam, w, wa):
    nodes, weights = np.polynomial.legendre.leggauss(16)
    grid = np.outer(z, (nodes + 1) / 2)
    dark_energy = (1 + grid) ** (3 * (1 + w + wa)) * np.exp(-3 * wa * grid / (1 + grid))
    return 5 * np.log10(
        (1 + z) * z * ((omegam * (1 + grid) ** 3 + (1 - omegam) * dark_energy) ** -0.5 @ weights)
    )


def closed_form():
    info = example("desi_alone") | {"debug": 40}
    shown("DESI", cobaya_dali.build(info, hypothesis=LCDM))
    union3 = get_model(example("desi_union3") | {"debug": 40}).likelihood[real.UNION3]
    # Differences from the last bin leave the free magnitude out.
    less = np.eye(len(union3.mag))[:-1] - np.eye(len(union3.mag))[-1]
    z, data, covariance = union3.zcmb, less @ union3.mag, np.linalg.inv(union3.invcov[:-1, :-1])
    info["likelihood"]["union3"] = {
        "class": "cobaya_dali.GaussianLikelihood",
        "mean": lambda omegam, w, wa: less @ distance_moduli(z, omegam, w, wa),
        "covariance": ((covariance + covariance.T) / 2).tolist(),
        "data": data.tolist(),
    }
    shown("DESI + Union3", cobaya_dali.build(info, hypothesis=LCDM))


def camb():
    info = real.given("desi_significance")
    options = {"hypothesis": LCDM}
    shown("DESI + Union3", real.run("significance", info, "-r", **options))
    del info["likelihood"][real.UNION3]
    shown("DESI", real.run("significance_alone", info, "-r", **options))


def planck():
    options = {"hypothesis": LCDM, "profile_priors": True, "mocks": 10_000}
    shown("Planck + DESI", real.run("planck_desi_w0wa", flag="-r", **options))


def speed():
    """After `planck`. All calls come from its store, so the times are those outside calls."""
    times = {}

    def timing(owner, name):
        def timed(*arguments):
            started, result = time.perf_counter(), function(*arguments)
            times[name] = time.perf_counter() - started
            return result

        function = getattr(owner, name)
        return patch.object(owner, name, timed)

    with timing(run, "posterior_of"), timing(Tests, "with_hypothesis"), timing(hypothesis, "_tail"):
        cobaya.run(str(real.FOLDER / "planck_desi_w0wa.yaml"), resume=True, debug=40)
    print(
        f"The build takes {times['posterior_of']:.1f} s, the whole test {times['with_hypothesis']:.1f} s, and its mocks {times['_tail']:.1f} s."
    )


def in_lcdm(*without):
    info = real.given("planck_desi_w0wa")
    info["likelihood"] = {name: None for name in info["likelihood"] if name not in without}
    del info["prior"], info["params"]["w"], info["params"]["wa"]
    del info["theory"]["camb"]["extra_args"]["dark_energy_model"]
    return info


def neutrinos():
    """DESI (arXiv:2503.14738) publishes 0.053 eV, and a Bayesian 0.064 eV, on other CMB likelihoods."""
    info = in_lcdm()
    info["theory"]["camb"]["extra_args"]["num_massive_neutrinos"] = 3
    info["params"]["mnu"] = {"prior": [0, 5], "ref": 0.03, "proposal": 0.01}
    shown(
        "Neutrinos", real.run("neutrinos", info, "-r", feldman_cousins="mnu", profile_priors=True)
    )


def tension():
    """DESI publishes 2.3 σ, in the matter density and h times the sound horizon."""
    info = in_lcdm(real.DESI)
    info["params"]["hrd"] = {"derived": "lambda H0, rdrag: H0 * rdrag / 100"}
    real.run("planck_lcdm", info)
    real.run("desi_lcdm", example("desi_lcdm"))
    runs = [str(real.FOLDER / name) for name in ("desi_lcdm", "planck_lcdm")]
    command(["tension", *runs, "--params", "omegam", "hrd"])


def curved(data):
    """An amplitude that may not be negative, and a second parameter that bends and scales it."""
    like = {"class": "cobaya_dali.GaussianLikelihood", "data": list(data), "covariance": [1.0] * 4}
    like["mean"] = "lambda a, b: [a * (1 + b / 4), b + a**2 / 6, a - b**2 / 4, b]"
    params = {"a": {"prior": [0, 12], "ref": 1}, "b": {"prior": [-3.5, 8], "ref": 0.5}}
    return {"likelihood": {"curved": like}, "params": params, "debug": 50}


def coverage(count=300, a=0.6, b=0.5):
    rng, rows, started = np.random.default_rng(21), [], time.perf_counter()
    mean = eval(curved([])["likelihood"]["curved"]["mean"])
    for seed in range(count):
        one, other = (curved((mean(x, b) + rng.normal(size=4)).tolist()) for x in (a, 0))
        belt = cobaya_dali.build(one, feldman_cousins="a", mocks=1000, seed=seed).provenance[
            "tests"
        ]["feldman_cousins"]["a"]
        test = cobaya_dali.build(other, hypothesis={"a": 0}, mocks=1000, seed=seed).provenance[
            "tests"
        ]["hypothesis"]
        ends = [
            own[level] or [np.nan] * 2 for own in (belt, belt["profile"]) for level in ("68", "95")
        ]
        rows.append(
            [
                *(low <= a <= high for low, high in ends),
                test["p_value"] or np.nan,
                test["p_wilks"],
                belt["68"] is None,
            ]
        )
        print(json.dumps(rows[-1]), file=sys.stderr, flush=True)
    *covered, p_values, wilks, withheld = np.transpose(rows)
    print(
        f"{count} data sets in {time.perf_counter() - started:.0f} s; {withheld.sum():.0f} belts and {np.isnan(p_values).sum()} p-values withheld"
    )
    print("covered, by the belt and by the plain profile:", np.mean(covered, axis=1).round(3))
    for level in (0.05, 0.1, 0.2, 0.3, 0.4):
        print(
            f"  p < {level}: {np.mean(p_values < level):.3f}; by Wilks {np.mean(wilks < level):.3f}"
        )
    # On the bound Δχ² is 0 and p is 1, so only those below a half can be uniform.
    print(
        "Kolmogorov-Smirnov p of those below 0.4:",
        stats.kstest(p_values[p_values < 0.4] / 0.4, "uniform").pvalue,
    )


if __name__ == "__main__":
    for part in sys.argv[1:]:
        globals()[part]()
