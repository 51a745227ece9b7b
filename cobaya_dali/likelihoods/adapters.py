"""Adapters that read residuals or moments out of other people's likelihoods.

To add one, subclass `Adapter` and list it in `ADAPTERS`. It is compared with the likelihood's
own `logp` at every call, and dropped if they disagree.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from cobaya_dali.arrays import Array
from cobaya_dali.core import blocks
from cobaya_dali.core.gaussian import Observed
from cobaya_dali.errors import DALIError
from cobaya_dali.files.store import Record
from cobaya_dali.likelihoods.moments import Model, Moments, observed_record, read_data, read_model
from cobaya_dali.model.internals import candl_data


def _is(likelihood: Any, name: str) -> bool:
    """`isinstance` for one of Cobaya's classes, whose import would set up Python's logging."""
    bases = type(likelihood).__mro__
    return any(base.__name__ == name and base.__module__.startswith("cobaya.") for base in bases)


class Adapter:
    """A likelihood with -2 ln L = dᵀ P d + a constant, where d is model minus data."""

    # Residuals at the end of the vector that stand for no datum.
    SPARE = 0

    def __init__(self, name: str, likelihood: Any) -> None:
        self.name, self.like = name, likelihood
        self._listener: Any = None

    @staticmethod
    def accepts(likelihood: Any) -> bool:
        raise NotImplementedError

    @property
    def integrated(self) -> int:
        """The parameters that it has integrated out, each of which takes up one datum."""
        return 0

    def prepare(self) -> None:
        """Just before the likelihood is evaluated."""
        if self._listener:
            self._listener.forget()

    def precision(self) -> Array:
        """P, which no parameter changes."""
        raise NotImplementedError

    def difference(self, params: dict[str, float]) -> Array:
        """d, just after the likelihood has been evaluated at `params`."""
        raise NotImplementedError

    def residuals(self, params: dict[str, float]) -> Array:
        return self.difference(params) @ self.root

    def record(self, params: dict[str, float], first: bool) -> tuple[Record, float]:
        """The arrays to expand, and the -2 ln L that they give, up to a constant."""
        residuals = self.residuals(params)
        return {f"{self.name}/residuals": residuals}, float(residuals @ residuals)

    def pulls(self, residuals: Array, first: Record) -> Array | None:
        """P d for rows of residuals, or None where that is not known."""
        return residuals @ self.root.T

    @cached_property
    def root(self) -> Array:
        return blocks.precision_root(np.atleast_2d(self.precision()))


class OwnMoments(Adapter):
    """Any likelihood with a `moments` method."""

    _model: Model | None = None
    _data: Observed | None = None

    @staticmethod
    def accepts(likelihood: Any) -> bool:
        return callable(getattr(likelihood, "moments", None))

    def record(self, params: dict[str, float], first: bool) -> tuple[Record, float]:
        moments = self.like.moments(**params)
        if not isinstance(moments, Moments):
            raise DALIError(f"{self.name}.moments must return a cobaya_dali.Moments.")
        self._model = model = read_model(moments, self._model)
        self._data = data = self._data or read_data(moments, model)
        record = observed_record(self.name, data) if first else {}
        if not moments.constant_covariance:
            record |= {f"{self.name}/mean": model.mean, f"{self.name}/covariance": model.covariance}
            return record, float(data.chi2(model.mean, model.lower))
        residuals = data.whitened(model.mean, model.lower)
        if first:
            record[f"{self.name}/lower"] = model.lower
        return record | {f"{self.name}/residuals": residuals}, float(residuals @ residuals)

    def pulls(self, residuals: Array, first: Record) -> Array | None:
        lower, modes = first[f"{self.name}/lower"], first[f"{self.name}/modes"]
        columns = residuals.T.reshape(*lower.shape[:2], -1) * np.sqrt(modes)[:, None, None]
        return np.linalg.solve(lower.swapaxes(1, 2), columns).reshape(-1, len(residuals)).T


class BAO(Adapter):
    @staticmethod
    def accepts(likelihood: Any) -> bool:
        is_bao = _is(likelihood, "BAO")
        return is_bao and not (likelihood.grid_file or likelihood.prob_dist)

    def precision(self) -> Array:
        return self.like.invcov

    def difference(self, params: dict[str, float]) -> Array:
        pairs, values = self._table
        return np.ravel([self.like.theory_fun(*pair) for pair in pairs]) - values

    @cached_property
    def _table(self) -> tuple[list[Any], Array]:
        data = self.like.data
        return list(zip(data["z"], data["observable"], strict=True)), data["value"].to_numpy()


class Supernovae(Adapter):
    """Pantheon+ and its kin, which fold the free magnitude into P, and Pantheon, which does not."""

    @staticmethod
    def accepts(likelihood: Any) -> bool:
        is_sn = _is(likelihood, "SN")
        return is_sn and not (likelihood.marginalize or likelihood.alphabeta_covmat)

    def precision(self) -> Array:
        precision = self.like.invcov
        if _is(self.like, "PantheonPlus") or self.like.use_abs_mag:
            return precision
        offsets = self.offsets()
        weighted = precision @ offsets
        return precision - weighted @ np.linalg.solve(offsets.T @ weighted, weighted.T)

    @property
    def integrated(self) -> int:
        if self.like.use_abs_mag:
            return 0
        return 1 if _is(self.like, "PantheonPlus") else self.offsets().shape[1]

    def offsets(self) -> Array:
        """The free magnitudes, one column each."""
        like = self.like
        return np.transpose([like.A1, like.A2] if like.twoscriptmfit else [np.ones(len(like.mag))])

    def difference(self, params: dict[str, float]) -> Array:
        like = self.like
        distances = like.provider.get_angular_diameter_distance(like.zcmb)
        moduli = 5 * np.log10((1 + like.zhel) * (1 + like.zcmb) * distances)
        if hasattr(like, "is_calibrator"):
            moduli = np.where(like.is_calibrator, like.ceph_dist - 25, moduli)
        return moduli - like.mag + (params["Mb"] + 25 if like.use_abs_mag else 0)


class JLA(Supernovae):
    """The precision depends on α and β, and the likelihood has no ln det C."""

    # Lifts the logarithm that the marginalisation leaves, so that it has a real root.
    LIFT = 100.0
    SPARE = 1

    @staticmethod
    def accepts(likelihood: Any) -> bool:
        is_sn = _is(likelihood, "SN")
        return is_sn and likelihood.alphabeta_covmat and not likelihood.marginalize

    def residuals(self, params: dict[str, float]) -> Array:
        like = self.like
        alpha, beta = params[like.alpha_name], params[like.beta_name]
        root = np.linalg.cholesky(like.inverse_covariance_matrix(alpha, beta))
        whitened = (self.difference(params) - alpha * like.stretch + beta * like.colour) @ root
        free, triangle = np.linalg.qr(root.T @ self.offsets())
        if not like.use_abs_mag:
            whitened -= free @ (free.T @ whitened)
        return np.append(whitened, np.sqrt(self.LIFT + np.log(np.diag(triangle) ** 2).sum()))

    def pulls(self, residuals: Array, first: Record) -> Array | None:
        return None


class OneNumber(Adapter):
    """The H0 and Mb likelihoods."""

    @staticmethod
    def accepts(likelihood: Any) -> bool:
        return _is(likelihood, "H0") or _is(likelihood, "Mb")

    def precision(self) -> Array:
        return np.array(-2 * self.like.minus_half_invvar)

    def difference(self, params: dict[str, float]) -> Array:
        name = "H0" if _is(self.like, "H0") else "Mb"
        return np.array([self.like.provider.get_param(name) - getattr(self.like, f"{name}_mean")])


class InParameters(Adapter):
    """`gaussian`, and `gaussian_mixture` with one mode."""

    @staticmethod
    def accepts(likelihood: Any) -> bool:
        one_mode = _is(likelihood, "GaussianMixture") and len(likelihood.gaussians) == 1
        return one_mode or _is(likelihood, "Gaussian")

    @cached_property
    def _gaussian(self) -> Any:
        return self.like if _is(self.like, "Gaussian") else self.like.gaussians[0]

    def precision(self) -> Array:
        return np.linalg.inv(self._gaussian.cov)

    def difference(self, params: dict[str, float]) -> Array:
        return np.array([params[name] for name in self.like.input_params]) - self._gaussian.mean


class FastChiSquared(Adapter):
    """plik-lite, CamSpec, CMBlikes and others, whose last step is `_fast_chi_squared(P, d)`."""

    @staticmethod
    def accepts(likelihood: Any) -> bool:
        # Every installable likelihood inherits the method; only those that name it use it.
        users = (
            any("_fast_chi_squared" in _names_in(member) for member in vars(base).values())
            for base in type(likelihood).__mro__
        )
        return any(users) and getattr(likelihood, "like_approx", None) != "exact"

    def __init__(self, name: str, likelihood: Any) -> None:
        super().__init__(name, likelihood)
        self._listener = Listener.on(likelihood, "_fast_chi_squared")

    def precision(self) -> Array:
        return self._listener.arguments[0]

    def difference(self, params: dict[str, float]) -> Array:
        return np.array(self._listener.heard(self.like, params)[1])

    def pulls(self, residuals: Array, first: Record) -> Array | None:
        # These likelihoods differ on whether d is model minus data or the reverse.
        return None


class DES(Adapter):
    @staticmethod
    def accepts(likelihood: Any) -> bool:
        return _is(likelihood, "DES")

    def __init__(self, name: str, likelihood: Any) -> None:
        super().__init__(name, likelihood)
        self._listener = Listener.on(likelihood, "chi_squared")

    def precision(self) -> Array:
        return self.like.covinv

    def difference(self, params: dict[str, float]) -> Array:
        theory = self._listener.heard(self.like, params)[0]
        return self.like.make_vector(theory) - self.like.data_vector


class CompiledCandl(Adapter):
    """candl under JAX, whose compiled code cannot be read. Beams make its covariance vary."""

    # Lifts ln det C, from its value without beams, so that its root is nearly linear.
    LIFT = 400.0
    SPARE = 1

    @staticmethod
    def accepts(likelihood: Any) -> bool:
        inner = getattr(likelihood, "candl_like", None)
        is_compiled = hasattr(getattr(type(inner), "log_like", None), "lower")
        form = getattr(inner, "logl_function", None) or getattr(inner, "gaussian_logl", None)
        return is_compiled and getattr(form, "__name__", "").startswith("gaussian_logl")

    def __init__(self, name: str, likelihood: Any) -> None:
        super().__init__(name, likelihood)
        self._listener = Listener.on(likelihood.candl_like, "log_like")

    def residuals(self, params: dict[str, float]) -> Array:
        inner, (given,) = self.like.candl_like, self._listener.heard(self.like, params)
        model = inner.get_model_specs(given)
        is_lensing = type(inner).__name__ == "LensLike"
        model = np.asarray(model if is_lensing else inner.bin_model_specs(model))
        lower = plain = np.asarray(inner.covariance_chol_dec)
        if not is_lensing and inner.logl_function != inner.gaussian_logl:
            beams = np.asarray(inner.beam_correlation) * np.outer(model, model)
            lower = np.linalg.cholesky(np.asarray(inner.covariance) + beams)
            if hartlap := inner.data_set_dict.get("hartlap_correction"):
                lower /= np.sqrt((hartlap["N_sims"] - len(model) - 2) / (hartlap["N_sims"] - 1))
        parts = [solve_triangular(lower, model - np.asarray(candl_data(inner)), lower=True)]
        for prior in inner.priors:
            values = np.array([given[name] for name in prior.par_names])
            is_factor = getattr(prior, "multiplicative_par", False)
            offsets = np.log(values) if is_factor else values - np.asarray(prior.central_value)
            parts.append(np.linalg.solve(prior.prior_covariance_chol, offsets))
        rise = 2 * np.log(np.diag(lower) / np.diag(plain)).sum()
        return np.append(np.concatenate(parts), np.sqrt(self.LIFT + rise))

    def pulls(self, residuals: Array, first: Record) -> Array | None:
        return None


class Listener:
    """Takes the place of a likelihood's method, and keeps the `arguments` of its last use."""

    def __init__(self, method: Any) -> None:
        self._method, self._is_new = method, False
        self.arguments: tuple[Any, ...] = ()

    @classmethod
    def on(cls, likelihood: Any, name: str) -> "Listener":
        if not isinstance(getattr(likelihood, name), cls):
            setattr(likelihood, name, cls(getattr(likelihood, name)))
        return getattr(likelihood, name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        self.arguments, self._is_new = arguments, True
        return self._method(*arguments, **keywords)

    def heard(self, likelihood: Any, params: dict[str, float]) -> tuple[Any, ...]:
        """The arguments at `params`. If Cobaya answered from its cache, `logp` is run again."""
        if not self._is_new:
            likelihood.logp(_derived={}, **params)
        self._is_new = False
        return self.arguments

    def forget(self) -> None:
        self._is_new = False


def _names_in(member: Any) -> tuple[str, ...]:
    return getattr(getattr(member, "__code__", None), "co_names", ())


ADAPTERS: list[type[Adapter]] = [
    OwnMoments,
    BAO,
    Supernovae,
    JLA,
    OneNumber,
    InParameters,
    DES,
    CompiledCandl,
    FastChiSquared,
]


def adapter_for(likelihood: Any) -> type[Adapter] | None:
    return next((adapter for adapter in ADAPTERS if adapter.accepts(likelihood)), None)
