"""The options of a build, the same from YAML, the command line and Python."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
from cobaya.input import get_default_info
from cobaya.sampler import Sampler

from cobaya_dali.arrays import Array
from cobaya_dali.core.assessment import DEFAULT_ACCURACY
from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.files.text import respelled

LEFTOVERS = "These options of mcmc have no effect here, and can be removed: %s."
# Options of the sampler block that concern the chain, or are Cobaya's bookkeeping.
SAMPLER_ONLY = {"ess", "exact", "sampler_type", *Sampler.get_defaults()}
# In the order of preference on a tie, which is that of cost.
FORMS = ("paper", "deviance", "resummed")
ROUTES = ("auto", "residuals", "theory")
# Fewer have no tail.
FEWEST_MOCKS = 100


@dataclass(frozen=True)
class Options:
    """See `DALISampler.yaml` for what each one means."""

    order: int | None = None
    form: str = "auto"
    refine: bool = True
    max_calls: int | None = None
    workers: int = 1
    seed: int = 0
    steps: Mapping[str, float] | None = None
    route: str = "auto"
    expand: Sequence[str] | None = None
    accuracy: float = DEFAULT_ACCURACY
    batch: int = 1
    covmat: Any = None
    covmat_params: Sequence[str] | None = None
    timeout: float | None = None
    best_fit: bool = False
    profile: Sequence[str] | None = None
    evidence: bool = False
    reuse: Sequence[Any] | None = None
    read_residuals: bool = True
    profile_priors: Sequence[str] | bool = False
    hypothesis: Mapping[str, float] | None = None
    feldman_cousins: Sequence[str] | None = None
    goodness: bool = False
    mocks: int | None = None

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> "Options":
        """Check the user's values. None stands for the default."""
        for name in given:
            require_known(name, OPTION_NAMES, "option")
        values = {k: v for k, v in respelled(dict(given)).items() if v is not None}
        if values.get("order") == "auto":
            del values["order"]
        for name, least in (
            ("order", 1),
            ("max_calls", 1),
            ("workers", 1),
            ("seed", 0),
            ("batch", 1),
            ("mocks", FEWEST_MOCKS),
        ):
            if name in values:
                values[name] = whole_number(values[name], name, least)
        for name in {"accuracy", "timeout"} & set(values):
            values[name] = positive_number(values[name], name)
        lists = {"expand", "profile", "reuse", "feldman_cousins"}
        lists |= set() if isinstance(values.get("profile_priors"), bool) else {"profile_priors"}
        for name in lists & set(values):
            items = values[name] if isinstance(values[name], list | tuple) else [values[name]]
            if not all(isinstance(item, str | PathLike) for item in items):
                raise DALIError(
                    f"`{name}` must be a name or a list of names, not {values[name]!r}."
                )
            values[name] = list(dict.fromkeys(map(str, items)))
        options = cls(**values)
        require_known(options.form, ("auto", *FORMS), "form")
        require_known(options.route, ROUTES, "route")
        for name in ("refine", "best_fit", "evidence", "read_residuals", "goodness"):
            if not isinstance(value := getattr(options, name), bool | np.bool_):
                raise DALIError(f"`{name}` must be true or false, not {value!r}.")
        if not isinstance(options.steps or {}, Mapping):
            raise DALIError("`steps` must map parameters to step sizes, as in {H0: 0.5}.")
        fixed = {} if options.hypothesis is None else options.hypothesis
        if not (isinstance(fixed, Mapping) and all(map(_is_number, fixed.values()))):
            raise DALIError(
                f"`hypothesis` must map parameters to numbers, as in {{w: -1}}, not {fixed!r}."
            )
        if options.mocks and not options.has_tests:
            raise DALIError("`mocks` needs `hypothesis`, `feldman_cousins` or `goodness`. Add one.")
        return options

    @property
    def has_tests(self) -> bool:
        return bool(self.hypothesis or self.feldman_cousins or self.goodness)

    @property
    def profiled(self) -> list[str]:
        return list(dict.fromkeys([*(self.profile or ()), *(self.feldman_cousins or ())]))

    @property
    def is_fixed(self) -> bool:
        """Whether the user has chosen the expansion, whose file then holds that and no more."""
        return self.order is not None or self.form != "auto" or not self.refine

    def steps_for(self, names: Sequence[str]) -> Array:
        """Each parameter's step, and NaN where the user gave none."""
        steps = np.full(len(names), np.nan)
        for name, step in (self.steps or {}).items():
            require_known(name, names, "parameter in `steps`")
            if not (isinstance(step, Real) and 0 < float(step) < np.inf):
                raise DALIError(f"The step of '{name}' must be a positive number, not {step!r}.")
            steps[list(names).index(name)] = step
        return steps


OPTION_NAMES = tuple(field.name for field in fields(Options))


def mcmc_names() -> list[str]:
    return list(get_default_info("mcmc", "sampler"))


def mcmc_options(names: Iterable[str]) -> list[str]:
    """Those of `names` that stayed behind when `mcmc` was replaced."""
    own = {*OPTION_NAMES, *SAMPLER_ONLY}
    others = [name for name in names if name not in own]
    known = mcmc_names() if others else ()
    return [name for name in others if name in known]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < np.inf


def positive_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise DALIError(f"`{name}` must be a positive number, not {value!r}.")
    return float(value)


def whole_number(value: Any, name: str, least: int) -> int:
    value = respelled(value)
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and float(value).is_integer() and value >= least):
        raise DALIError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)
