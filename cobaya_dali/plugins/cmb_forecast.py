"""A mock CMB likelihood."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.files.text import respelled
from cobaya_dali.likelihoods.moments import Moments
from cobaya_dali.options import whole_number
from cobaya_dali.plugins.moments_likelihood import MomentsLikelihood

ARCMIN = np.pi / (180 * 60)


class CMBForecast(MomentsLikelihood):
    """An exact CMB forecast on CAMB or CLASS, with white noise and a Gaussian beam."""

    file_base_name = "CMBForecast"
    bibtex_file = "dali.bibtex"

    spectra: Any
    l_min: Any
    l_max: Any
    noise: Any
    noise_pol: Any
    beam: Any
    f_sky: Any
    lensed: bool

    def _set_up(self) -> None:
        if not self.is_forecast:
            raise DALIError("`fiducial` is missing. Give the true value of each sampled parameter.")
        listed = (
            self.spectra.replace(",", " ").split()
            if isinstance(self.spectra, str)
            else self.spectra
        )
        self._spectra = [str(name).lower() for name in listed or ()]
        for name in self._spectra:
            require_known(name, ("tt", "te", "ee", "bb"), "spectrum")
        self._fields = [field for field in "teb" if 2 * field in self._spectra]
        if not self._fields or ("te" in self._spectra and self._fields[:2] != ["t", "e"]):
            raise DALIError("`spectra` needs one of tt, ee and bb; and te needs both tt and ee.")
        l_min = whole_number(self.l_min, "l_min", 2)
        self._ell = ell = np.arange(l_min, whole_number(self.l_max, "l_max", l_min) + 1)
        f_sky, noise = self._number("f_sky"), self._number("noise")
        if not 0 < f_sky <= 1:
            raise DALIError(
                f"`f_sky` is a fraction of the sky, above 0 and up to 1, not {f_sky:g}."
            )
        polarised = (
            np.sqrt(2) * noise if respelled(self.noise_pol) is None else self._number("noise_pol")
        )
        # Past the cap a multipole holds no information, and the exponential would overflow.
        blur = np.minimum(
            ell * (ell + 1) * (self._number("beam") * ARCMIN) ** 2 / (8 * np.log(2)), 200
        )
        levels = np.array([noise if field == "t" else polarised for field in self._fields])
        self._noise = np.exp(blur)[:, None, None] * np.diag(levels * ARCMIN) ** 2
        self._modes = (2 * ell + 1) * f_sky

    def _number(self, option: str) -> float:
        value = respelled(getattr(self, option))
        if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
            raise DALIError(f"`{option}` must be a number that is not negative, not {value!r}.")
        return float(value)

    @property
    def _product(self) -> str:
        return "Cl" if self.lensed else "unlensed_Cl"

    def get_requirements(self) -> dict[str, Any]:
        return {self._product: dict.fromkeys(self._spectra, int(self._ell[-1]))}

    def _evaluate(self, params: Mapping[str, float]) -> Moments:
        spectra = getattr(self.provider, f"get_{self._product}")(
            ell_factor=False, units="FIRASmuK2"
        )
        covariance = self._noise.copy()
        for name in self._spectra:
            row, column = (self._fields.index(field) for field in name)
            covariance[:, row, column] += spectra[name][self._ell]
            covariance[:, column, row] = covariance[:, row, column]
        return Moments(covariance=covariance, modes=self._modes)
