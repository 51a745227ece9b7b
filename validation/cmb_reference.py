"""The reference posterior of the CMB forecast: a cubic fit of the spectra to 800 CAMB calls.

The fitted spectra go into the exact Wishart likelihood, written out here, and emcee samples it.
Takes about 35 minutes on one core; the calls are kept in validation/cache.
"""

import hashlib
from itertools import combinations_with_replacement

import numpy as np
from cobaya.model import get_model
from cobaya.yaml import yaml_load_file
from independent import CACHE, EXAMPLES, error, halves_error, long_chain, save_reference, summarise

INFO = yaml_load_file(str(EXAMPLES / "cmb_forecast.yaml"))
SURVEY = INFO["likelihood"]["cmb"]
FIDUCIAL = np.array(list(SURVEY["fiducial"].values()))
ELL = np.arange(SURVEY["l_min"], SURVEY["l_max"] + 1)
MODES = (2 * ELL + 1) * SURVEY["f_sky"]
ARCMIN = np.pi / 180 / 60
NOISE = (SURVEY["noise"] * ARCMIN) ** 2 * np.exp(
    ELL * (ELL + 1) * (SURVEY["beam"] * ARCMIN) ** 2 / (8 * np.log(2))
)
MNU = 6


def camb_caller():
    model = get_model(
        {"theory": INFO["theory"], "params": INFO["params"], "likelihood": {"one": None}}
    )
    model.add_requirements({"Cl": dict.fromkeys(("tt", "te", "ee"), SURVEY["l_max"])})
    (CACHE / "cmb_reference").mkdir(parents=True, exist_ok=True)

    def call(point):
        key = hashlib.sha1(point.tobytes()).hexdigest()
        path = CACHE / "cmb_reference" / f"{key}.npy"
        if not path.exists():
            model.loglikes(point)
            cl = model.provider.get_Cl()
            total = [cl["tt"][ELL] + NOISE, cl["te"][ELL], cl["ee"][ELL] + 2 * NOISE]
            np.save(path, np.concatenate([point, *total]))
        return np.load(path)[len(point) :]

    return call


def wishart_chi2(spectra, truth):
    tt, te, ee = np.split(spectra, 3, axis=-1)
    tt0, te0, ee0 = np.split(truth, 3)
    det = tt * ee - te**2
    trace = (ee * tt0 + tt * ee0 - 2 * te * te0) / det
    return (trace + np.log(det / (tt0 * ee0 - te0**2)) - 2) @ MODES


def fitted_spectra(points, spectra, degree):
    centre, whiten = points.mean(0), np.linalg.inv(np.linalg.cholesky(np.cov(points.T))).T
    terms = np.array(list(combinations_with_replacement(range(points.shape[1] + 1), degree)))

    def design(x):
        return np.column_stack([np.ones(len(x)), (x - centre) @ whiten])[:, terms].prod(axis=2)

    u, s, vt = np.linalg.svd(np.linalg.lstsq(design(points), spectra / spectra.std(0))[0], False)
    rank = 60
    left, right = u[:, :rank] * s[:rank], vt[:rank] * spectra.std(0)
    return lambda x: design(x) @ left @ right


def sample(fit, truth, start, *, temperature, ess):
    def logpost(x):
        with np.errstate(invalid="ignore"):
            chi2 = wishart_chi2(fit(x), truth)
        return np.where((x[:, MNU] >= 0) & np.isfinite(chi2), -chi2 / 2 / temperature, -np.inf)

    return long_chain(logpost, start, ess=ess, seed=0, block=500)


def main():
    call, rng = camb_caller(), np.random.default_rng(0)
    truth = call(FIDUCIAL)
    steps = np.diag([1e-4, 1e-3, 0.3, 0.005, 0.004, 0.003, 0.04, 0.05])
    slopes = np.array([(call(FIDUCIAL + h) - call(FIDUCIAL - h)) / 2 / h.sum() for h in steps])
    start = FIDUCIAL + 0.05 * rng.normal(size=(64, 8)) @ steps
    chain = sample(lambda x: truth + (x - FIDUCIAL) @ slopes, truth, start, temperature=3, ess=500)
    points = rng.choice(chain, 150, replace=False)
    spectra = np.array([call(x) for x in points])
    chain = sample(fitted_spectra(points, spectra, 2), truth, start, temperature=2.5, ess=2000)
    points = np.vstack([points, rng.choice(chain, 650, replace=False)])
    spectra = np.array([call(x) for x in points])

    def posterior(rows, ess):
        fit = fitted_spectra(points[rows], spectra[rows], 3)
        return sample(fit, truth, rng.choice(chain, 128, replace=False), temperature=1, ess=ess)

    whole = posterior(slice(None), 50_000)
    even, odd = (summarise(posterior(slice(k, None, 2), 15_000)) for k in (0, 1))
    own_error = float(np.hypot(error(even, odd) / 2, halves_error(whole)))
    save_reference("cmb", summarise(whole), own_error, "cubic fit of the spectra to 800 calls")


if __name__ == "__main__":
    main()
