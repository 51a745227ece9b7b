"""Serving a surrogate to any Cobaya sampler."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.typing import empty_dict

from cobaya_dali.building import announce, build
from cobaya_dali.core.surrogate import Surrogate, load
from cobaya_dali.errors import DALIError
from cobaya_dali.files.inputs import read_input
from cobaya_dali.model.internals import set_state
from cobaya_dali.model.models import completed
from cobaya_dali.plugins.logged import logged
from cobaya_dali.plugins.served import check_dependents, check_model, served_params, served_priors
from cobaya_dali.plugins.watch import ExtrapolationWatch
from cobaya_dali.posterior.derived import derived_at, derived_names

BUILD_OPTIONS = (
    "order",
    "form",
    "refine",
    "max_calls",
    "workers",
    "seed",
    "steps",
    "accuracy",
    "batch",
    "covmat",
    "timeout",
    "store",
)


class DALILikelihood(Likelihood):
    """A DALI surrogate (Sellentin, Quartin & Amendola 2014; Sellentin 2015) as a likelihood."""

    file_base_name = "DALILikelihood"
    bibtex_file = "dali.bibtex"

    file: Any
    model: Any
    derived: bool

    @classmethod
    def get_modified_defaults(cls, defaults: Any, input_options: Any = empty_dict) -> Any:
        options = {**defaults, **input_options}
        try:
            if options["model"]:
                params, priors = _nested_blocks(options)
            elif options["file"]:
                surrogate = load(options["file"])
                params = served_params(surrogate, _derived_names(surrogate, options["derived"]))
                priors = served_priors(surrogate, params)
            else:
                return defaults
        except DALIError:
            # Cobaya would wrap the message in its own; `initialize` meets the error again.
            return defaults
        return {**defaults, "params": params, **({"prior": priors} if priors else {})}

    def initialize(self) -> None:
        # Cobaya has merged these by now, and would demand the dropped ones as inputs.
        self._brought = list(getattr(self, "params", None) or ())
        self.params: dict[str, Any] = {}
        with logged(self.log):
            self.surrogate = self._load_or_build()
            self.surrogate.loglike(self.surrogate.centre)
        if not self.model:
            announce(self.surrogate.of_terms, self.log)
        self._watch = ExtrapolationWatch(self.surrogate.outside, self.log)

    def _load_or_build(self) -> Surrogate:
        options = {n: getattr(self, n) for n in BUILD_OPTIONS if getattr(self, n) is not None}
        if bool(self.file) == bool(self.model):
            raise DALIError(
                "Give either `file`, a saved surrogate, or a `model` to build one from."
            )
        if self.model:
            info = {"packages_path": self.packages_path} | read_input(self.model)
            return build(
                info, route="residuals" if options.get("refine") is False else "auto", **options
            )
        if options:
            raise DALIError(f"`{next(iter(options))}` is for building from a `model`. Remove it.")
        return load(self.file)

    def get_can_support_params(self) -> Iterable[str]:
        return [*self.surrogate.names, *self._brought]

    def get_can_provide_params(self) -> Iterable[str]:
        # A sampled parameter turns derived when the input gives it a `ref` alone. Claiming it
        # lets `check_model` explain that.
        sampled = [n for n in self.surrogate.names if not self.surrogate.params[n].get("drop")]
        return [*sampled, *_derived_names(self.surrogate, self.derived)]

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        surrogate, model = self.surrogate, provider.model
        values = {name: entry.get("value") for name, entry in surrogate.params.items()}
        fixed = {name: float(value) for name, value in values.items() if isinstance(value, Real)}
        with logged(self.log):
            check_model(model, surrogate.names, fixed)
            check_dependents(model, surrogate.params, _derived_names(surrogate, self.derived))
            for name in surrogate.priors:
                if name not in model.prior.external:
                    raise DALIError(
                        f"The surrogate was built under the external prior '{name}' "
                        f"({surrogate.priors[name]}), which is code and is not run from a file. "
                        "Copy it into this input's `prior` block, under that name."
                    )
        if lacking := [name for name in surrogate.left_exact if name not in model.likelihood]:
            self.log.warning(
                "The surrogate was built beside the exact likelihoods %s, which it does not hold. "
                "Add them to this input to get the same posterior.",
                ", ".join(lacking),
            )
        if twice := [
            k.name for k in surrogate.likelihoods if k.cheap and k.name in model.likelihood
        ]:
            self.log.info(
                "This input holds %s itself, so the file's is left out.", ", ".join(twice)
            )
            kept = tuple(like for like in surrogate.likelihoods if like.name not in twice)
            self.surrogate = replace(surrogate, likelihoods=kept)
        self._wants_derived = bool(self.output_params or model.requires_derived)

    def check_cache_and_compute(
        self, params_values_dict: Any, *arguments: Any, **keywords: Any
    ) -> bool:
        """Evaluate at once: Cobaya's cache is slower, and is blind to dropped parameters."""
        if self.timer:
            self.timer.start()
        inputs = self.provider.params
        point = np.array([inputs[name] for name in self.surrogate.names], dtype=float)
        self._watch.see(point)
        derived: dict[str, Any] = {}
        if self._wants_derived and self.derived:
            derived = {
                name: row[0] for name, row in derived_at(self.surrogate, point[None]).items()
            }
        logp = self.surrogate.loglike(point)
        set_state(self, {"params": params_values_dict, "derived": derived, "logp": logp})
        if self.timer:
            self.timer.increment(self.log)
        return True

    def logp(self, **params: Any) -> float:
        return self.surrogate.loglike([params[name] for name in self.surrogate.names])

    def close(self, *args: Any) -> None:
        self._watch.close()


def _derived_names(surrogate: Surrogate, wanted: bool) -> list[str]:
    return derived_names(surrogate) if wanted else []


def _nested_blocks(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A nested model's parameters and external priors, which are the user's own code."""
    info = completed(read_input(options["model"]))
    params = {
        name: entry
        for name, entry in info["params"].items()
        if "prior" in entry
        or "value" in entry
        or (options["derived"] and not name.startswith("chi2__"))
    }
    return params, dict(info.get("prior") or {})
