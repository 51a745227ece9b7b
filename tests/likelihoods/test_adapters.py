"""Each adapter against the real Cobaya class, on synthetic files where no data are at hand."""

from pathlib import Path

import numpy as np
import pytest
from cobaya.likelihoods import base_classes
from cobaya.model import get_model
from support import needs_data
from toys import OwnGaussian, Universe, on_decay

from cobaya_dali import build
from cobaya_dali.evaluate.caller import Caller

N = 12
Z = np.linspace(0.05, 1.2, N)
MODULI = 5 * np.log10(4300 * Z * (1 + Z) * (1 - 0.2 * Z)) + 25


def covariance(size, scale):
    root = np.random.default_rng(size).normal(size=(size, 2 * size))
    return scale**2 * root @ root.T / (2 * size)


def dataset(**entries):
    Path("toy.dataset").write_text("".join(f"{key} = {value}\n" for key, value in entries.items()))
    return {"dataset_file": str(Path("toy.dataset").resolve())}


def supernovae(columns, separator=" ", hashed="#", **entries):
    table = {name: np.broadcast_to(value, N) for name, value in columns.items()}
    np.savetxt(
        "sn.txt",
        np.column_stack(list(table.values())),
        delimiter=separator,
        header=separator.join(table),
        comments=hashed,
    )
    np.savetxt("cov.txt", np.append(N, covariance(N, 0.1)))
    return dataset(**{"data_file": "sn.txt", "mag_covmat_file": "cov.txt", **entries})


def light_curves(jla):
    columns = {
        "zcmb": Z,
        "zhel": Z + 1e-3,
        "dz": 0,
        "mb": MODULI - 19.3,
        "dmb": 0.1,
        "x1": np.sin(9 * Z),
    }
    columns |= {
        "dx1": 0.2,
        "color": 0.1 * np.cos(7 * Z),
        "dcolor": 0.03,
        "3rdvar": 10 + np.sin(20 * Z),
    }
    columns |= dict.fromkeys(("cov_m_s", "cov_m_c", "cov_s_c"), 1e-4)
    extra = {"has_stretch_covmat": "T", "stretch_covmat_file": "cov.txt"} if jla else {}
    return supernovae(columns, twoscriptmfit="T" if jla else "F", has_mag_covmat="T", **extra)


def pantheon_plus():
    columns = {"zhd": Z, "zhel": Z + 1e-3, "m_b_corr": MODULI - 19.3, "is_calibrator": Z < 0.2}
    return supernovae(columns | {"ceph_dist": MODULI + 0.05})


def des_y5():
    return supernovae({"zhd": Z, "zhel": Z, "mu": MODULI, "muerr_final": 0.1}, ",", "")


def dovekie():
    np.savez("inverse.npz", n=[N], upper=np.linalg.inv(covariance(N, 0.1))[np.triu_indices(N)])
    columns = {"idsurvey": 1, "zhd": Z, "zhel": Z, "mu": MODULI}
    columns |= dict.fromkeys(("muerr", "muerr_vpec", "muerr_sys", "probia_beams"), 0.1)
    return supernovae(columns, ",", "", mag_covmat_file="inverse.npz")


def plik_lite():
    ell = np.arange(40) + 30
    np.savetxt("data.txt", np.column_stack([np.zeros(12), np.full(12, 0.02), np.ones(12)]))
    np.savetxt("low.txt", np.arange(0, 40, 10))
    np.savetxt("high.txt", np.arange(9, 40, 10))
    np.savetxt("weights.txt", 0.1 + 0 * ell)
    np.savetxt("cov.txt", covariance(12, 0.005))
    bins = {"nbintt": 4, "nbinte": 4, "nbinee": 4, "lmax": 70, "bin_lmin_offset": 30}
    files = {"data": "data.txt", "blmin": "low.txt", "blmax": "high.txt", "weights": "weights.txt"}
    return dataset(**bins, **files, cov_file="cov.txt", cov_file_binary="none", use_cl="tt")


def camspec():
    names = ["100x100", "143x143", "217x217", "143x217", "TE", "EE"]
    Path("ranges.txt").write_text(
        "".join(f"{n} {'30 39' if n == 'TE' else '0 0'}\n" for n in names)
    )
    np.savetxt("spectra.txt", np.full((50, 6), 3.3))
    covariance(10, 0.5).tofile("cov64.bin")
    files = {
        "cl_hat_file": "spectra.txt",
        "data_ranges": "ranges.txt",
        "covmat_fiducial": "cov64.bin",
    }
    return dataset(**files, covmat_cl=" ".join(names))


def cmblikes():
    np.savetxt("spectra.txt", [[1, 10.5], [2, 10.2], [3, 9.9]], header="bin TT")
    for index in (1, 2, 3):
        np.savetxt(f"window{index}.txt", [[10 * index + i, 0.1] for i in range(10)])
    np.savetxt("cov.txt", covariance(3, 1))
    options = {"fields_use": "T", "cl_lmin": 2, "cl_lmax": 50, "nbins": 3, "covmat_cl": "TT"}
    options |= {"bin_window_in_order": "TT", "bin_window_files": "window%u.txt"}
    files = dataset(**options, cl_hat_file="spectra.txt", covmat_fiducial="cov.txt")
    return {"external": base_classes.CMBlikes, **files}


def bao():
    Path("bao.txt").write_text("0.5 13.5 DM_over_rs\n0.5 22.0 DH_over_rs\n0.3 7.9 DV_over_rs\n")
    np.savetxt("cov.txt", covariance(3, 0.3))
    return {"measurements_file": "bao.txt", "cov_file": "cov.txt", "path": "."}


IN_XY = {"input_params": ["x", "y"], "output_params": []}
FAMILIES = {
    "bao": lambda: ("bao.generic", bao()),
    "pantheon": lambda: ("sn.pantheon", light_curves(jla=False)),
    "pantheon with Mb": lambda: ("sn.pantheon", light_curves(jla=False) | {"use_abs_mag": True}),
    "jla": lambda: ("sn.jla", light_curves(jla=True)),
    "pantheonplus": lambda: ("sn.pantheonplus", pantheon_plus()),
    "pantheonplus with Mb": lambda: ("sn.pantheonplus", pantheon_plus() | {"use_abs_mag": True}),
    "pantheonplusshoes": lambda: ("sn.pantheonplusshoes", pantheon_plus()),
    "desy5": lambda: ("sn.desy5", des_y5()),
    "desdovekie": lambda: ("sn.desdovekie", dovekie()),
    "H0": lambda: ("H0.riess2020", {}),
    "Mb": lambda: ("H0.riess2020Mb", {}),
    "gaussian": lambda: ("gaussian", {"mean": [0, 1], "cov": covariance(2, 1), **IN_XY}),
    "gaussian_mixture": lambda: (
        "gaussian_mixture",
        {"means": [[0, 1]], "covs": [covariance(2, 1)], **IN_XY},
    ),
    "plik-lite": lambda: ("planck_2018_highl_plik.TT_lite_native", plik_lite()),
    "CamSpec": lambda: ("planck_NPIPE_highl_CamSpec.TE", camspec()),
    "CMBlikes": lambda: ("like", cmblikes()),
    "desi": lambda: ("bao.desi_dr2.desi_bao_all", {}),
    "union3": lambda: ("sn.union3", {}),
}


def input_of(family):
    name, options = FAMILIES[family]()
    params = {"x": {"prior": [-1, 1]}, "y": {"prior": [-1, 1]}, "H0": None}
    if "Mb" in family:
        params["Mb"] = {"prior": [-19.5, -19]}
    return {"theory": {"universe": Universe}, "likelihood": {name: options}, "params": params}


@pytest.mark.parametrize(
    "family",
    [pytest.param(f, marks=needs_data) if f in ("desi", "union3") else f for f in FAMILIES],
)
def test_residuals_give_the_real_likelihood(family, monkeypatch):
    monkeypatch.setattr(base_classes.InstallableLikelihood, "is_installed", lambda *a, **k: True)
    model, real = get_model(input_of(family)), get_model(input_of(family))
    (name,) = model.likelihood
    caller = Caller(model, expand=False)
    points = model.prior.sample(6, random_state=0)
    squares = [np.sum(caller.call(point, False)[f"{name}/residuals"] ** 2) for point in points]
    exact = [-2 * real.loglike(point)[0] for point in points]
    assert np.ptp(exact) > 0.01
    np.testing.assert_allclose(np.diff(squares), np.diff(exact), atol=1e-6)


@pytest.mark.slow
def test_a_likelihood_that_only_looks_like_bao_gets_a_term_of_its_own(caplog):
    class Robust(base_classes.BAO):
        @classmethod
        def is_installed(cls, **options):
            return True

        def logp(self, **params):
            return -4 * np.log1p(-super().logp(**params) / 4)

    info = input_of("bao")
    info["likelihood"] = {"robust": {"external": Robust, **bao()}}
    surrogate, model = build(info), get_model(info)
    assert "The adapter of 'robust' misses" in caplog.text
    for point in surrogate.draws[:10]:
        assert surrogate.loglike(point) == pytest.approx(model.loglike(point)[0], abs=0.5)


@pytest.mark.slow
def test_a_users_class_takes_part_through_its_moments(caplog):
    info = on_decay(OwnGaussian)
    surrogate, model = build(info), get_model(info)
    assert surrogate.provenance["route"] == "residuals"
    for point in surrogate.draws[:10]:
        assert surrogate.loglike(point) == pytest.approx(model.loglike(point)[0], abs=0.05)
    slipped = build(on_decay({"external": OwnGaussian, "slip": 0.05}))
    assert "The adapter of 'like' misses" in caplog.text
    np.testing.assert_allclose(slipped.centre, surrogate.centre, rtol=0.02)


@pytest.mark.slow
def test_an_adapter_is_kept_beside_a_value_in_single_precision(caplog):
    class Rounded(OwnGaussian):
        def logp(self, **params):
            return np.float32(super().logp(**params) - 3000)

    assert build(on_decay(Rounded)).form != "fit" and "misses" not in caplog.text
