"""Do we get the residuals of other people's classes? python validation/other_classes.py DATA

It needs: pip install candl-like jax==0.4.30 mflike soliket. DATA is the folder candl/data of candl-like 1.8.2,
and the others get made-up files. Each class is evaluated at random points, on made-up spectra, and the table has the
largest error with which the residuals' squares follow its own -2 ln L.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import sacc
from cobaya import Theory, get_model
from cobaya.yaml import yaml_load_file
from soliket.gaussian import GaussianLikelihood

from cobaya_dali.evaluate.caller import Caller

FOLDER, ELL = Path(tempfile.mkdtemp()), np.arange(9002)
CANDL = {
    "SPT3G_2018_TTTEEE": "SPT3G_2018_TTTEEE_v0/SPT3G_2018_TTTEEE.yaml",
    "SPT3G_2018_Lens": "SPT3G_2018_Lens_v0/SPT3G_2018_PP_lens_only.yaml",
    "ACT_DR4": "ACT_DR4_CMB_only_v0/ACT_DR4_CMB_only.yaml",
    "ACT_DR6_Lens": "ACT_DR6_Lens_v1/ACT_DR6_KK_lens_only.yaml",
}
AMPLITUDE = {"amplitude": {"prior": [0.9, 1.1]}}


class Spectra(Theory):
    params = {"amplitude": None}  # noqa: RUF012

    def calculate(self, state, want_derived=True, **params):
        shape = params["amplitude"] * np.exp(-ELL / 700)
        state["Cl"] = {"tt": 5000 * shape, "te": 50 * shape, "ee": 50 * shape, "pp": 1e-7 * shape}

    def get_Cl(self, ell_factor=False, units=None):
        return self.current_state["Cl"] | {"ell": ELL}


class Lensing(GaussianLikelihood):
    _allowable_tracers = ("cmb_convergence",)

    def get_requirements(self):
        return {"Cl": None}

    def _get_theory(self, **params):
        return self.provider.get_Cl()["ee"][: len(self.y)]


def written(data, name):
    size = len(data.mean)
    data.add_covariance(0.5 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size))))
    data.save_fits(str(FOLDER / name))
    return name


def candl(name):
    like = {"class": "candl.interface.CandlCobayaLikelihood", "feedback": False}
    like |= {"data_set_file": f"{sys.argv[1]}/{CANDL[name]}", "clear_internal_priors": False}
    like["lensing"] = "Lens" in name
    params = (
        {"yp": {"prior": [0.99, 1.01]}, "tau": {"prior": [0.04, 0.08]}}
        if name.startswith("ACT_DR4")
        else {}
    )
    if name == "SPT3G_2018_TTTEEE":
        own = yaml_load_file(str(Path(__file__).parents[1] / "yaml_examples/spt3g.yaml"))["params"]
        params = {n: own[n] for n in list(own)[list(own).index("tau") :]}
    if name == "SPT3G_2018_Lens":
        params = {"A_fg": {"prior": [0, 2]}}
    return {"likelihood": {"like": like}, "params": params}


def mflike():
    data, bands = sacc.Sacc(), ("LAT_93", "LAT_145", "LAT_225")
    for band in bands:
        nu, ell = [float(band[4:])], ELL[2:]
        data.add_tracer("NuMap", f"{band}_s0", 0, nu, [1.0], ell, np.ones(len(ell)))
    weights = np.repeat(np.eye(90), 100, axis=0) / 100
    window, centres = sacc.BandpowerWindow(ELL[2:], weights), ELL[2:] @ weights
    for one, other in zip(*np.triu_indices(3), strict=True):
        names = f"{bands[one]}_s0", f"{bands[other]}_s0"
        data.add_ell_cl("cl_00", *names, centres, 5000 * np.exp(-centres / 700), window=window)
    # Cobaya looks for installed data.
    (FOLDER / "data/MFLike/none").mkdir(parents=True)
    like = {"class": "mflike.TT", "data_folder": str(FOLDER)}
    like["input_file"] = written(data, "mflike.fits")
    return {
        "likelihood": {"like": like},
        "theory": {"mflike.BandpowerForeground": {"requested_cls": ["tt"]}},
    }


def soliket(size):
    data = sacc.Sacc()
    data.add_tracer("Map", "ck", 0, ELL, np.ones(len(ELL)), quantity="cmb_convergence")
    data.add_ell_cl("cl_00", "ck", "ck", ELL[:size], 50 * np.exp(-ELL[:size] / 700))
    path = str(FOLDER / written(data, f"{size}.fits"))
    return {"likelihood": {"like": {"external": Lensing, "datapath": path, "use_spectra": "all"}}}


def report(label, info):
    info = info | {"theory": {"spectra": Spectra} | info.get("theory", {}), "debug": 40}
    info["packages_path"] = str(FOLDER)
    model = get_model(info | {"params": AMPLITUDE | info.get("params", {})})
    caller, rng, offsets, chi2 = Caller(model, False, read=True), np.random.default_rng(0), [], []
    for _ in range(6):
        record = caller.call(model.prior.reference(random_state=rng), first=not offsets)
        residuals = record.get("like/residuals", record.get("like/squares", np.empty(0)))
        chi2.append(-2 * record["loglikes"].sum())
        offsets.append(chi2[-1] - residuals @ residuals)
    way = type(caller.adapters["like"]).__name__ if caller.adapters else "read"
    print(f"| {label} | {way} | {len(residuals)} | {np.ptp(offsets) / np.ptp(chi2):.0e} |")


if __name__ == "__main__":
    print("| class | by | residuals | error, as a share of the range of χ² |")
    for name in CANDL:
        report(f"candl {name}", candl(name))
    report("mflike.TT", mflike())
    for size in (40, 1600):
        report(f"SOLikeT, {size} data", soliket(size))
