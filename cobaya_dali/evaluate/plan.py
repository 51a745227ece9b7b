"""What is expanded, and how each likelihood becomes a term."""

import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from cobaya.model import Model

from cobaya_dali.arrays import Array
from cobaya_dali.core.limits import check_size, count_monomials
from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.evaluate.caller import held_in
from cobaya_dali.files.store import Record
from cobaya_dali.likelihoods.adapters import adapter_for
from cobaya_dali.model.models import prior_of
from cobaya_dali.model.wiring import Wiring
from cobaya_dali.options import Options
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.profile import box_of
from cobaya_dali.progress import duration
from cobaya_dali.theories.choice import is_cheap
from cobaya_dali.tuning import Planning, Stopping


def check_options(model: Model, options: Options) -> None:
    """Every refusal that needs no model call."""
    wiring, names = Wiring(model), prior_of(model).names
    options.steps_for(names)
    derived = [name for name in model.derived_params if not name.startswith("chi2__")]
    for name in options.profile or ():
        require_known(name, [*names, *derived], "sampled or derived parameter in `profile`")
    _check_tests(prior_of(model), options)
    for name in options.expand or ():
        require_known(name, wiring.theories, "theory in `expand`")
    if options.route == "theory" or options.expand:
        if options.route == "residuals":
            raise DALIError("`expand` and `route: residuals` rule each other out. Leave out one.")
        if not len(wiring.columns(options.expand or wiring.theories)):
            raise DALIError(
                "There is no theory with a sampled parameter. Leave out `route` and `expand`."
            )
    sizes = (len(wiring.columns([name])) for name in wiring.theories)
    check_size(min(filter(None, sizes), default=len(names)), options.order or 2)


def _check_tests(prior: Prior, options: Options) -> None:
    for name in options.feldman_cousins or ():
        require_known(name, prior.names, "sampled parameter in `feldman_cousins`")
    for name in () if isinstance(counted := options.profile_priors, bool) else counted:
        require_known(name, [*prior.names, *prior.external_names], "prior in `profile_priors`")
    for name, value in (options.hypothesis or {}).items():
        require_known(name, prior.names, "sampled parameter in `hypothesis`")
        low, high = (end[prior.names.index(name)] for end in box_of(prior))
        if not low <= value <= high:
            raise DALIError(
                f"`hypothesis` sets {name} = {value:g}, outside its prior from {low:g} to "
                f"{high:g}; one without bounds ends at 5 sigma. The larger model must hold the "
                "simpler one: widen that prior."
            )


@dataclass(frozen=True, eq=False)
class Spec:
    """The likelihood `name`, at place `index` of a call's loglikes.

    It depends on the sampled parameters `columns`. If `adapted`, calls hold its residuals,
    from an adapter or from reading.
    """

    name: str
    index: int
    columns: Array
    adapted: bool


class Plan:
    """Likelihoods `on_calls` are fitted to exact calls, and those `on_runs` to their own runs.

    - If the plan is `nested`, the `theories` are emulated, and those that rest on them are on runs.
    - Any other is on runs if it is `cheap`, unless no likelihood would then be left for the calls.
    - The rest are on calls.

    The plan follows from the options and the `shared` first record alone, so a resumed run makes
    the same one. Calls have shown that the likelihoods `unadapted` or `unserved` must do without
    their adapter, or without the emulator.
    """

    def __init__(
        self,
        model: Model,
        options: Options,
        shared: Record,
        unadapted: Collection[str] = (),
        unserved: Collection[str] = (),
    ) -> None:
        self.model, self.options, self.wiring = model, options, Wiring(model)
        self.unadapted, self.unserved = unadapted, unserved
        self.held = held = held_in(shared)
        self.costs: dict[str, float] = json.loads(str(shared.get("costs", "{}")))
        self._stuck: list[str] = shared["stuck"].tolist() if "stuck" in shared else []
        self.theories: list[str] = held["theories"] if held else []
        names = [n for n in model.likelihood if self.wiring.components([n])] or [*model.likelihood]
        self._adapted = [
            n for n in names if adapter_for(model.likelihood[n]) and n not in unadapted
        ]
        # A store of format 1 may hold products and no residuals.
        self.recorded = [name for name in self._adapted if f"{name}/constant" in shared]
        # Reading only improves a term. What is expanded, and on what, does not depend on it.
        may_read = options.read_residuals and options.refine
        self.read = [
            n for n in names if may_read and f"{n}/squares" in shared and n not in unadapted
        ]
        self._sizes = {name: len(shared[f"{name}/squares"]) for name in self.read}

        resting = [name for name in names if self.wiring.upstream([name]) & set(self.theories)]
        barred = {*unserved, *(held.get("unserved", ()) if held else ())}
        self._servable = [name for name in resting if name not in barred]
        self.why = self._why_nested(resting, "costs" not in shared)
        self.nested = self.why is not None

        self.cheap = [name for name in names if name not in resting and self._is_cheap(name)]
        if not self.nested and self.cheap == names:
            self.cheap = []
        on_runs = [*self.cheap, *(self._servable if self.nested else ())]
        self.on_runs = [self._spec(n, [*self._adapted, *self.read]) for n in names if n in on_runs]
        # A chosen order or form is for the likelihoods that the user knows to be expanded.
        self.recorded += [n for n in self.read if n in on_runs or not options.is_fixed]
        self.on_calls = [self._spec(name, self.recorded) for name in names if name not in on_runs]

        check_size(len(self.columns), options.order or 2)
        if not options.refine and (opaque := [s.name for s in self.on_calls if not s.adapted]):
            raise DALIError(
                f"{', '.join(opaque)} shows nothing but its ln L, which has no Taylor expansion in "
                "DALI's sense. Leave out `refine: false`, or give it a `moments` method."
            )

    def _is_cheap(self, name: str) -> bool:
        is_adapted, stands_alone = name in self._adapted, not self.wiring.upstream([name])
        if is_adapted and not self.nested:
            return False
        # A Taylor series cannot stand for a plain ln L, which then stays exact at whatever cost.
        if not self.options.refine and stands_alone and not is_adapted:
            return True
        # Without measured costs, a likelihood is cheap only if it needs nothing else.
        slowest = max(self.costs.values(), default=0.0)
        return is_cheap(self._seconds([name]), slowest) and (bool(self.costs) or stands_alone)

    def _seconds(self, names: Collection[str]) -> float:
        """Of running `names`, and whatever they need that is not expanded."""
        needed = {*names, *self.wiring.upstream(names)} - set(self.theories)
        return sum(self.costs.get(name, 0.0) for name in needed)

    def _why_nested(self, resting: list[str], old_store: bool) -> str | None:
        options, varied = self.options, len(self.wiring.columns(self.theories))
        if options.route == "residuals" or not self._servable or not varied:
            return None
        if options.route == "theory" or options.expand or old_store:
            return "the store holds them" if old_store else "the options say"
        spared = sum(self.costs.get(name, 0.0) for name in self.theories)
        if self._seconds(self._servable) > Planning.RUNS_PER_CALL / 2 * max(
            spared, Planning.MEASURABLE
        ):
            return None
        if opaque := [name for name in self._servable if name not in self._adapted]:
            return f"no adapter knows {', '.join(opaque)}"
        sampled = len(self.wiring.model.sampled_dependence)
        left = len(self.wiring.columns([*self.theories, *(set(resting) - set(self._servable))]))
        # Whoever sets the order or the form wants one series in all parameters, within reason.
        least = 2 if options.is_fixed else 1
        if options.form == "auto" and count_monomials(sampled, 2) > least * count_monomials(
            left, 2
        ):
            return f"that keeps {sampled - left} nuisance parameters out of the calls"
        return None

    def _spec(self, name: str, adapted: Collection[str]) -> Spec:
        everything = np.arange(len(self.model.sampled_dependence))
        columns = self.wiring.columns([name])
        is_series = self.options.is_fixed and name in adapted and name not in self.read
        whole = not len(columns) or (is_series and not self.nested)
        index = list(self.model.likelihood).index(name)
        return Spec(name, index, everything if whole else columns, name in adapted)

    @cached_property
    def slow(self) -> Array:
        """The sampled parameters that reach the expanded theories."""
        return self.wiring.columns(self.theories if self.nested else [])

    @cached_property
    def columns(self) -> Array:
        """Those that exact calls must resolve."""
        return np.unique(np.concatenate([self.slow, *(spec.columns for spec in self.on_calls)]))

    @cached_property
    def running(self) -> set[str]:
        """The components of a run."""
        names = {spec.name for spec in self.on_runs}
        return (names | self.wiring.upstream(names)) - set(self.theories)

    @cached_property
    def calling(self) -> set[str]:
        return {*self.wiring.theories, *self.model.likelihood} - self.running

    @property
    def seconds_per_run(self) -> float:
        return self._seconds([spec.name for spec in self.on_runs])

    @property
    def budget(self) -> int | None:
        """The calls for one mode. A Taylor series takes what it needs."""
        options, count = self.options, len(self.columns)
        each = (
            Planning.ADAPTED_BUDGET
            if all(spec.adapted for spec in self.on_calls)
            else Planning.OPAQUE_BUDGET
        )
        default = max(
            Planning.LEAST_BUDGET, Planning.BUDGET_EACH * count, each * count_monomials(count, 2)
        )
        default = max(default, Planning.BUDGET_ROUNDS * options.batch)
        return options.max_calls or (default if options.refine else None)

    def in_words(self, workers: int) -> Iterator[str]:
        for name in self._stuck:
            yield (
                f"{name} is not expanded: its getter takes nuisance parameters, and its state "
                "holds more than arrays. Keep only arrays in `state`, or return them from a getter "
                "that takes no parameter."
            )
        if self.nested:
            yield f"Expanding the products of {', '.join(self.theories)}, as {self.why}."
            if states := self.held and self.held.get("states"):
                yield f"The getters of {', '.join(states)} take parameters, so its state is fitted."
            if kept := [name for name in self.wiring.theories if name in self.running]:
                cost = duration(self._seconds(kept))
                yield f"{', '.join(kept)} takes {cost}, and is not expanded."
        used = [
            s.name for s in (*self.on_calls, *self.on_runs) if s.adapted and s.name in self.read
        ]
        if found := [f"{self._sizes[name]} in {name}" for name in used]:
            yield f"Reading found sums of squares: {', '.join(found)}."
        for specs, source in ((self.on_calls, "exact calls"), (self.on_runs, "cheap runs")):
            for adapted, what in ((True, "Expanding the residuals"), (False, "Fitting the ln L")):
                if names := [spec.name for spec in specs if spec.adapted == adapted]:
                    yield f"{what} of {', '.join(names)}, on {source}."
        if self.costs:
            terms, each = count_monomials(len(self.columns), 2), sum(self.costs.values())
            usual = (2 if all(spec.adapted for spec in self.on_calls) else 4) * terms + 20
            yield (
                f"Expect about {usual} calls in {len(self.columns)} dimensions"
                f"{f' (at most {self.budget})' if self.budget else ''}, of {duration(each)} each: "
                f"{duration(usual * each / workers)} in all."
            )
            sizes = [(len(spec.columns), spec.adapted) for spec in self.on_runs]
            runs = Planning.ROUNDS_OF_RUNS * max((first_round(*size) for size in sizes), default=0)
            running = runs * self.seconds_per_run / workers
            own = Planning.OWN_SECONDS * len(self.model.sampled_dependence) ** 2
            if running + own > Planning.WORTH_TELLING:
                cheap = f"{runs:,} runs of the likelihoods, {duration(running)}; and " * bool(runs)
                yield f"Besides, expect about {cheap}{duration(own)} of fitting and sampling."


def first_round(dimension: int, adapted: bool) -> int:
    """The runs that a term in so many variables starts with."""
    runs = Stopping.CHEAP_ROUND_PER_TERM * count_monomials(dimension, 2)
    return Stopping.CHEAP_ROUND + (
        min(runs, Stopping.CHEAP_ROUND_EACH * dimension) if adapted else runs
    )
