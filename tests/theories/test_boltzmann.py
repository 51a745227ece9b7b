"""Expanded products against CAMB and CLASS themselves."""

from copy import deepcopy

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from support import EXAMPLES, command, needs_data

import cobaya_dali
from cobaya_dali.files.inputs import read_input

pytestmark = pytest.mark.slow

pytest.importorskip("camb", reason="needs CAMB")

Z = [0.0, 0.5, 1.0, 2.0]
REQUIRES = {
    "Cl": {"tt": 200, "te": 200, "ee": 200, "pp": 200},
    "unlensed_Cl": {"tt": 200},
    "Pk_interpolator": {"z": Z, "k_max": 1.0, "nonlinear": False},
    "angular_diameter_distance_2": {"z_pairs": [(0.5, 1.0)]},
    **{
        name: {"z": Z[1:]}
        for name in (
            "Hubble",
            "angular_diameter_distance",
            "comoving_radial_distance",
            "sigma8_z",
            "fsigma8",
        )
    },
    # Cobaya's CLASS wrapper fails on any request that follows this one.
    "sigma_R": {"z": Z, "R": [8.0, 12.0]},
}
QUESTIONS = [
    lambda p: p.get_Cl()["tt"][2:201],
    lambda p: p.get_Cl(ell_factor=True, units="muK2")["ee"][2:201],
    lambda p: p.get_Cl(ell_factor=True, units="1")["pp"][2:201],
    lambda p: p.get_Cl(units="K2")["te"][2:30],
    lambda p: p.get_unlensed_Cl(ell_factor=True)["tt"][2:201],
    lambda p: p.get_Pk_interpolator(nonlinear=False).P([0.2, 1.0], np.geomspace(2e-4, 1, 50)),
    lambda p: p.get_sigma_R()[2],
    lambda p: p.get_Hubble([1.0, 0.5]),
    lambda p: p.get_Hubble(2.0, units="1/Mpc"),
    lambda p: p.get_angular_diameter_distance(Z[1:]),
    lambda p: p.get_angular_diameter_distance_2([(0.5, 1.0), (1.0, 0.5)]),
    lambda p: p.get_comoving_radial_distance(1.0),
    lambda p: p.get_sigma8_z(Z[1:]),
    lambda p: p.get_fsigma8(0.5),
]
CODES = {
    "camb": {
        "H0": {"prior": [60, 75], "ref": 67.5},
        "ombh2": 0.022,
        "omch2": 0.12,
        "As": 2.1e-9,
        "TCMB": 2.7,
    },
    "classy": {
        "H0": {"prior": [60, 75], "ref": 67.5},
        "omega_b": 0.022,
        "omega_cdm": 0.12,
        "A_s": 2.1e-9,
    },
}


def likelihood(requires):
    def loglike(_self):
        return -((_self.provider.get_Hubble(0.5)[0] - 89) ** 2) * 2

    return {"like": {"external": loglike, "requires": deepcopy(requires)}}


@pytest.mark.parametrize("code", CODES)
def test_every_product_is_served_and_others_are_refused(code):
    pytest.importorskip(code, reason=f"needs {code}")
    info = {
        "theory": {code: {"path": "global"}},
        "params": CODES[code],
        "likelihood": likelihood(REQUIRES),
    }
    surrogate = cobaya_dali.build(info, refine=False, steps={"H0": 0.5})
    surrogate.save("theory.npz")
    theory = {"cobaya_dali.DALITheory": {"file": "theory.npz"}}
    exact, cheap = (
        get_model(info),
        get_model({"theory": theory, "likelihood": likelihood(REQUIRES)}),
    )
    for model in (exact, cheap):
        model.loglike(surrogate.centre + 0.4)
    for question in QUESTIONS:
        found, expected = question(cheap.provider), question(exact.provider)
        close = np.isclose(found, expected, rtol=3e-3, atol=0)
        # CLASS moves the multipoles that it interpolates between, which makes a few of them jump.
        assert np.shape(found) == np.shape(expected) and close.mean() >= (
            1 if code == "camb" else 0.9
        )
        np.testing.assert_allclose(found, expected, rtol=0.05)
    for requires, words in [
        ({"Cl": {"tt": 900}}, "Cl with tt up to 900"),
        ({"Cl": {"bb": 100}}, "bb spectrum"),
        ({"Hubble": {"z": [0.7]}}, r"Hubble at z = 0\.7.*Rebuild"),
        ({"Pk_grid": {"z": Z, "k_max": 1}}, r"Pk_grid \(nonlinear\)"),
        ({"CAMBdata": None}, "CAMBdata is no array"),
    ]:
        with pytest.raises(LoggedError, match=words):
            get_model({"theory": theory, "likelihood": likelihood(requires)})
    with pytest.raises(LoggedError, match="fixed at"):
        get_model(
            {
                "theory": theory,
                "likelihood": likelihood(REQUIRES),
                "params": {list(CODES[code])[1]: 0.03},
            }
        )


@pytest.mark.parametrize("code", CODES)
def test_the_cmb_forecast_has_the_cosmic_variance_error(code):
    pytest.importorskip(code, reason=f"needs {code}")
    amplitude = list(CODES[code])[3]
    params = CODES[code] | {"H0": 67.5, amplitude: {"prior": [1e-9, 4e-9]}}
    options = {"l_max": 100, "f_sky": 0.5, "lensed": False, "fiducial": {amplitude: 2.1e-9}}
    info = {
        "theory": {code: {"path": "global"}},
        "params": params,
        "likelihood": {"cobaya_dali.CMBForecast": options},
    }
    modes = 2 * 0.5 * (101**2 - 4)
    # This call is away from the fiducial, which the likelihood must visit by itself.
    assert get_model(info).loglike([2.2e-9])[0] == pytest.approx(
        -modes / 2 * (21 / 22 + np.log(22 / 21) - 1), rel=1e-3
    )
    surrogate = cobaya_dali.build(info, refine=False, order=1, steps={amplitude: 1e-11})
    assert surrogate.fisher[0, 0] * 2.1e-9**2 == pytest.approx(modes / 2, rel=1e-3)


@needs_data
def test_desi_flat_lcdm_gives_the_published_result_and_its_file_needs_no_camb(tmp_path):
    cobaya.run(read_input(EXAMPLES / "desi_lcdm.yaml"))
    chain = cobaya.load_samples("chains/desi_lcdm", to_getdist=True)
    for name, (mean, sigma) in {"omegam": (0.2975, 0.0086), "hrd": (101.54, 0.73)}.items():
        assert chain.mean(name) == pytest.approx(mean, abs=0.1 * sigma)
        assert chain.std(name) == pytest.approx(sigma, rel=0.05)
    (tmp_path / "camb.py").write_text("raise ImportError('CAMB is not installed')")
    info = {"likelihood": {"cobaya_dali.DALILikelihood": {"file": "chains/desi_lcdm.dali.npz"}}}
    info["sampler"] = {"minimize": None}
    script = f"import cobaya; print(cobaya.run({info})[1].products()['minimum']['hrd'])"
    assert float(command("python", "-c", script).stdout.split()[-1]) == pytest.approx(
        101.54, abs=0.1
    )


def real_and_served(code, requires, read):
    """The providers of a code and of its expansion, at the point of the expansion."""

    def info(theory):
        like = {
            "external": lambda _self: -np.square(read(_self.provider) - 1),
            "requires": requires,
        }
        return {"theory": theory, "likelihood": {"like": like}}

    exact = info({code: {"path": "global"}}) | {"params": deepcopy(CODES[code])}
    surrogate = cobaya_dali.build(deepcopy(exact), refine=False, order=1, max_calls=30)
    surrogate.save("theory.npz")
    models = get_model(exact), get_model(info({"cobaya_dali.DALITheory": {"file": "theory.npz"}}))
    for model in models:
        model.loglike(surrogate.centre)
    return [model.provider for model in models]


def test_spectra_that_nobody_asked_for_are_served():
    def read(provider):
        return provider.get_Hubble(0)[0] / 67.5 + 0 * provider.get_Cl()["bb"][50]

    real, served = real_and_served("camb", {"Cl": {"pp": 100}, "Hubble": {"z": [0]}}, read)
    for name, values in real.get_Cl().items():
        np.testing.assert_allclose(served.get_Cl()[name], values, atol=1e-3 * values.max())


@pytest.mark.parametrize(("code", "z"), [("camb", [0, 0.5, 1, 2]), ("classy", [0.5])])
def test_the_power_spectrum_keeps_its_range_and_extrapolation(code, z):
    pytest.importorskip(code, reason=f"needs {code}")
    requires = {"Pk_interpolator": {"z": z, "k_max": 0.5, "nonlinear": False}, "Hubble": {"z": [0]}}
    real, served = (
        provider.get_Pk_interpolator(nonlinear=False, extrap_kmax=50)
        for provider in real_and_served(code, requires, lambda p: p.get_Hubble(0)[0] / 67.5)
    )
    k = np.geomspace(1.01 * real.kmin, 40, 30)
    np.testing.assert_allclose(served.P(0.5, k), real.P(0.5, k), rtol=0.01)
    with pytest.raises(LoggedError, match="extrapolate to k=80"):
        served.P(0.5, 2 * k)
