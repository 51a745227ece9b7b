"""A Cobaya theory that answers from expanded products."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import accumulate
from math import prod
from typing import Any

import numpy as np
from cobaya.log import LoggedError
from cobaya.theories.cosmo.boltzmannbase import BoltzmannBase, PowerSpectrumInterpolator
from cobaya.theory import Theory

from cobaya_dali.arrays import Array
from cobaya_dali.core.surrogate import Products
from cobaya_dali.model.internals import set_state, unit_of_spectra
from cobaya_dali.theories import boltzmann
from cobaya_dali.theories.nested import as_json, restore, signature

PAIR = ("delta_tot", "delta_tot")


def input_vector(names: Iterable[str], params: Mapping[str, Any]) -> Array:
    """The values of the inputs `names`, of which some may be vectors."""
    return np.concatenate([np.ravel(params[name]) for name in names], dtype=float)


def input_table(columns: Iterable[Array]) -> Array:
    """The same for many points, from a column for each input."""
    numeric = (np.array(c.tolist(), dtype=float) if c.dtype.hasobject else c for c in columns)
    return np.hstack([c.reshape(len(c), prod(c.shape[1:])) for c in numeric])


def slices_of(layout: Mapping[str, Sequence[int]]) -> dict[str, slice]:
    """Where each product lies in the vector of all."""
    ends = list(accumulate(prod(shape) for shape in layout.values()))
    return dict(zip(layout, map(slice, [0, *ends], ends), strict=True))


class _Interpolator(PowerSpectrumInterpolator):
    def check_ranges(self, z: Any, k: Any) -> None:
        # Cobaya finds the ends by a loop in Python, which is a quarter of a run of DES.
        super().check_ranges(*([own.min(), own.max()] for own in map(np.asarray, (z, k))))


class ExpandedTheory(BoltzmannBase):
    """Serves `products`. `refused` is the last thing that it was asked for and does not hold."""

    products: Products

    def initialize(self) -> None:
        self.extra_args: dict[str, Any] = {}
        super().initialize()
        self.refused: str | None = None
        self._held = self.products.held["boltzmann"] or {}
        self._rows: dict[tuple[str, bytes], Array] = {}
        self._slices = slices_of(self.products.layout)

    def get_allow_agnostic(self) -> bool:
        return False

    def get_can_support_params(self) -> Iterable[str]:
        return [*self.products.inputs, *self.products.fixed]

    def get_can_provide_params(self) -> Iterable[str]:
        return self.products.held["derived"]

    def get_can_provide_methods(self) -> dict[str, Any]:
        return {}

    def get_can_provide(self) -> Iterable[str]:
        # Claiming all that a Boltzmann code offers lets `must_provide` refuse it with a cure.
        stands_for_code = self.products.held["boltzmann"] is not None
        claimed = (*boltzmann.PRODUCTS, *boltzmann.NO_ARRAYS) if stands_for_code else ()
        return [*claimed, *self.products.held["requests"]]

    def must_provide(self, **requirements: Any) -> None:
        Theory.must_provide(self)
        own = self.products.held["requests"]
        for name, options in requirements.items():
            if name in own:
                if as_json(options) not in own[name]:
                    raise self._refusal(f"{name} with the options {options}")
            elif name in boltzmann.NO_ARRAYS:
                raise LoggedError(
                    self.log,
                    f"{name} is no array and cannot be expanded. Keep the real theory for the "
                    "component that needs it, or let that component ask for array products.",
                )
            else:
                super().must_provide(**{name: options})
        if lacking := boltzmann.shortfall(self._held, self.requested()):
            raise self._refusal(lacking)

    def _refusal(self, what: str) -> LoggedError:
        self.refused = what
        cure = "Rebuild it from an input whose likelihoods ask for that."
        return LoggedError(self.log, "The expanded theory does not hold %s. %s", what, cure)

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: float) -> None:
        state["vector"] = vector = self.products(input_vector(self.products.inputs, params))
        state["derived"] = {n: self._part(vector, f"derived/{n}")[()] for n in self.output_params}

    def hold(self, vector: Array) -> None:
        """Answer from `vector`, outside any model."""
        set_state(self, {"vector": vector})

    def states(self) -> dict[str, dict[str, Any]]:
        """Those of the real theories whose getters stay live."""
        plans = self.products.held.get("states", {})
        return {name: restore(plan, self._array) for name, plan in plans.items()}

    def arrays(self) -> dict[str, Array]:
        return {key: self._array(key) for key in self._slices}

    def _array(self, key: str) -> Array:
        return self._part(self.current_state["vector"], key)

    def _part(self, vector: Array, key: str) -> Array:
        if key not in self._slices:
            raise self._refusal(key)
        return vector[self._slices[key]].reshape(self.products.layout[key]).copy()

    def get_param(self, p: str) -> Any:
        return self._array(f"derived/{p}")[()]

    def get_result(self, result_name: str, **kwargs: Any) -> Any:
        return self._answer("get_result", result_name, **kwargs)

    def get_provider(self) -> Any:
        return _Provider(self)

    def _answer(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        key = signature(method, arguments, keywords)
        if key not in self.products.held["answers"]:
            raise self._refusal(key)
        return restore(self.products.held["answers"][key], self._array)

    def _spectra(self, product: str, ell_factor: bool, units: str) -> dict[str, Array]:
        if product not in self._held:
            raise self._refusal(product)
        keys = (key for key in self._slices if key.startswith(f"{product}/"))
        spectra = {key.partition("/")[2]: self._array(key) for key in keys}
        ell = np.arange(len(next(iter(spectra.values()))))
        unit = unit_of_spectra(self, units, float(self._array("T_cmb"))) / (1e6 * boltzmann.T_FIRAS)
        for name, values in spectra.items():
            potentials = name.count("p")
            values *= unit ** (2 - potentials)
            if ell_factor and not (potentials and product == "unlensed_Cl"):
                values *= (ell * (ell + 1.0)) ** (1 + potentials / 2) / (2 * np.pi)
        return {"ell": ell, **{name[::-1]: values for name, values in spectra.items()}, **spectra}

    def get_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> dict[str, Array]:
        return self._spectra("Cl", ell_factor, units)

    def get_unlensed_Cl(
        self, ell_factor: bool = False, units: str = "FIRASmuK2"
    ) -> dict[str, Array]:
        return self._spectra("unlensed_Cl", ell_factor, units)

    def get_lensed_scal_Cl(
        self, ell_factor: bool = False, units: str = "FIRASmuK2"
    ) -> dict[str, Array]:
        return self._spectra("lensed_scal_Cl", ell_factor, units)

    def _get_z_dependent(self, quantity: str, z: Any, pool: Any = None) -> Array:
        wanted = np.asarray(z, dtype=float)
        key = quantity, wanted.tobytes()
        if key not in self._rows:
            (held,) = self._held[quantity].values() if quantity in self._held else (None,)
            if held is None or ((rows := boltzmann.find_rows(held, wanted)) < 0).any():
                raise self._refusal(f"{quantity} at z = {z}")
            self._rows[key] = rows
        return self.current_state["vector"][self._slices[quantity]][self._rows[key]]

    def get_angular_diameter_distance_2(self, z_pairs: Any) -> Array:
        pairs = np.reshape(z_pairs, (-1, 2))
        ordered, distances = pairs[:, 0] <= pairs[:, 1], np.zeros(len(pairs))
        distances[ordered] = self._get_z_dependent(boltzmann.BY_PAIR, pairs[ordered])
        return distances

    def get_Pk_interpolator(self, *arguments: Any, **keywords: Any) -> Any:
        interpolator = super().get_Pk_interpolator(*arguments, **keywords)
        interpolator.__class__ = _Interpolator
        return interpolator

    def get_Pk_grid(
        self, var_pair: Any = PAIR, nonlinear: bool = True
    ) -> tuple[Array, Array, Array]:
        key = boltzmann.key_of(("Pk_grid", bool(nonlinear), *sorted(var_pair)))
        power = self._array(key)
        return *boltzmann.grid_of(self._held[key]), power

    def get_sigma_R(self, var_pair: Any = PAIR) -> tuple[Array, Array, Array]:
        key = boltzmann.key_of(("sigma_R", *sorted(var_pair)))
        return self._array(f"{key}/z"), self._array(f"{key}/R"), self._array(key)


class _Provider:
    """Sends a user's own products to the recorded answers, even under a Boltzmann code's names."""

    def __init__(self, theory: ExpandedTheory) -> None:
        self._theory = theory

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name.removeprefix("get_") in self._theory.products.held["requests"]:
            return partial(self._theory._answer, name)
        return getattr(self._theory, name)
