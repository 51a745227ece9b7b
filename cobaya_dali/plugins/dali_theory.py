"""Serving a theory's expanded products to any likelihood."""

from typing import Any

from cobaya.typing import empty_dict

from cobaya_dali.building import announce
from cobaya_dali.core.surrogate import Surrogate, load
from cobaya_dali.errors import DALIError
from cobaya_dali.plugins.logged import logged
from cobaya_dali.plugins.served import (
    arguments_of,
    check_dependents,
    check_model,
    served_params,
    served_priors,
)
from cobaya_dali.plugins.watch import ExtrapolationWatch
from cobaya_dali.theories.expanded_theory import ExpandedTheory, input_vector


class DALITheory(ExpandedTheory):
    """A polynomial expansion of a theory's products, in the place of that theory."""

    file_base_name = "DALITheory"
    bibtex_file = "dali.bibtex"

    file: Any

    @classmethod
    def get_modified_defaults(cls, defaults: Any, input_options: Any = empty_dict) -> Any:
        try:
            surrogate = _load(input_options.get("file"))
        except DALIError:
            # Cobaya would wrap the message in its own; `initialize` meets the error again.
            return defaults
        params = _own_params(surrogate)
        priors = served_priors(surrogate, params)
        assert surrogate.products is not None
        extras = {"prior": priors, "provides": list(surrogate.products.held.get("provides", ()))}
        return {**defaults, "params": params, **{key: v for key, v in extras.items() if v}}

    def initialize(self) -> None:
        # Cobaya has merged these by now, and would demand the dropped ones as inputs.
        self.params: dict[str, Any] = {}
        with logged(self.log):
            surrogate = _load(self.file)
        assert surrogate.products is not None
        self.surrogate, self.products = surrogate, surrogate.products
        super().initialize()
        announce(surrogate.of_products, self.log)
        coverage = self.products.coverage
        self._watch = coverage and ExtrapolationWatch(coverage.outside, self.log)

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        with logged(self.log):
            check_model(provider.model, self.products.inputs, self.products.fixed)
            # What is dropped reaches the theory through its inputs, and may well be sampled.
            dropped = provider.model.parameterization.dropped_param_set()
            check_dependents(
                provider.model, {}, [n for n in self.products.held["derived"] if n not in dropped]
            )
        for name in set(self.surrogate.priors) - set(provider.model.prior.external):
            self.log.warning("The file was built under the prior '%s', which is not applied.", name)

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: float) -> None:
        super().calculate(state, want_derived, **params)
        if self._watch:
            self._watch.see(input_vector(self.products.inputs, params))

    def close(self, *args: Any) -> None:
        if self._watch:
            self._watch.close()


def _load(file: Any) -> Surrogate:
    if not file:
        raise DALIError("`file` is missing. Make one with `cobaya-dali build --route theory`.")
    surrogate = load(file)
    if surrogate.products is None:
        raise DALIError(
            f"{file} holds likelihoods and no theory. Serve it with cobaya_dali.DALILikelihood, "
            "or rebuild it with `route: theory`."
        )
    return surrogate


def _own_params(surrogate: Surrogate) -> dict[str, Any]:
    """The theory's parameters and what feeds them; nuisance parameters are the likelihoods'."""
    products = surrogate.products
    assert products is not None
    served = served_params(surrogate, products.held["derived"])

    def arguments(name: str) -> set[str]:
        return arguments_of(served.get(name, {}))

    own = {*products.inputs, *products.fixed, *products.held["derived"]}
    for _ in served:
        own |= {argument for name in own for argument in arguments(name)}
    own |= {n for n in served if "value" not in served[n] and arguments(n) and arguments(n) <= own}
    return {name: entry for name, entry in served.items() if name in own}
