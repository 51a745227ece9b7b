"""A term for each of some likelihoods, from the fitter that suits it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.surrogate import Likelihood
from cobaya_dali.core.terms import COSTLY, Fitted, Summed, Term, merged, total_chi2
from cobaya_dali.evaluate.objective import Call
from cobaya_dali.evaluate.plan import Plan, Spec
from cobaya_dali.evaluate.structure import Block
from cobaya_dali.files.store import Record
from cobaya_dali.fit.black_box import fit_black_box
from cobaya_dali.fit.blocks import fit_block
from cobaya_dali.fit.derived import DerivedFit, fit_columns, fit_derived
from cobaya_dali.fit.expansion import FitOptions, Regression
from cobaya_dali.fit.least_squares import fit_least_squares
from cobaya_dali.fit.likelihoods import Likelihoods
from cobaya_dali.fit.part import Part
from cobaya_dali.fit.response import response_of
from cobaya_dali.fit.training import Training
from cobaya_dali.likelihoods.adapters import Adapter
from cobaya_dali.posterior.peak import curvature_at
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.tuning import Selection


@dataclass(frozen=True, eq=False)
class TermFitter:
    """How to fit the `likelihoods`; and the derived parameters `outputs`, in their `makers`.

    Those that have `blocks` are fitted block by block.
    """

    likelihoods: Likelihoods
    options: FitOptions
    form: str
    outputs: Sequence[str]
    makers: Array
    blocks: Mapping[str, Sequence[Block]] = field(default_factory=dict)

    @classmethod
    def of(cls, plan: Plan, prior: Prior, *, on_runs: bool) -> "TermFitter":
        """For the likelihoods that the `plan` has on calls, or else `on_runs`."""
        specs, components = (
            (plan.on_runs, plan.running) if on_runs else (plan.on_calls, plan.calling)
        )
        one_signed = ((prior.lower >= 0) | (prior.upper <= 0)) & (prior.periods == 0)
        wiring, order = plan.wiring, None if on_runs else plan.options.order
        makers = wiring.columns(name for name in components if wiring.outputs([name]))
        return cls(
            Likelihoods(specs),
            FitOptions(
                plan.columns,
                one_signed,
                order,
                enough=Selection.ENOUGH_SHARE * plan.options.accuracy,
            ),
            plan.options.form,
            wiring.outputs(components),
            makers if len(makers) else plan.columns,
        )

    @property
    def dimension(self) -> int:
        """The most variables in any of its regressions."""
        parts = (part for s in self.likelihoods.specs for part in self.blocks.get(s.name, [s]))
        return max(len(part.columns) for part in parts)

    def anchored(self, first: Record, centre: Call) -> "TermFitter":
        return replace(self, likelihoods=self.likelihoods.anchored(first, centre))

    def unfitted(self) -> "Terms":
        return Terms([], self, [])

    def fit(self, training: Training, last: "Terms") -> "Terms":
        """Each part starts from its own among the `last` terms."""
        earlier = {(name, part.place): part for part in last.parts for name in part.terms}
        specs, groups, parts = self.likelihoods.specs, dict[bytes, list[Spec]](), []
        residuals = self.likelihoods.residuals
        for spec in (spec for spec in specs if spec.adapted and spec.name not in self.blocks):
            groups.setdefault(spec.columns.tobytes(), []).append(spec)
        for group in groups.values():
            own = [residuals[spec.name] for spec in group]
            options = replace(self.options, columns=group[0].columns)
            before = earlier.get((own[0].name, 0))
            parts.append(fit_least_squares(own, training, options, self.form, before))
        for name, blocks in self.blocks.items():
            for place, block in enumerate(blocks):
                before = earlier.get((name, place))
                parts.append(
                    fit_block(residuals[name], block, place, training, self.options, before)
                )
        for spec in (spec for spec in specs if not spec.adapted):
            options = replace(self.options, columns=spec.columns)
            parts.append(fit_black_box(spec, training, options, earlier.get((spec.name, 0))))
        return Terms(parts, self, training.calls, training)


@dataclass(frozen=True, eq=False)
class Terms:
    """The `parts` that `fitter` has made of `calls`. A Taylor series has no `training`."""

    parts: list[Part]
    fitter: TermFitter
    calls: list[Call]
    training: Training | None = None

    @cached_property
    def by_name(self) -> dict[str, Term]:
        found = dict[str, list[Term]]()
        for name, term in (pair for part in self.parts for pair in part.terms.items()):
            found.setdefault(name, []).append(term)
        return {
            name: own[0] if len(own) == 1 else Summed(tuple(own)) for name, own in found.items()
        }

    @property
    def walls(self) -> tuple[Affine, ...]:
        return self.training.walls.maps if self.training else ()

    @cached_property
    def _summed(self) -> tuple[list[Term], tuple[Affine, ...]]:
        return merged(list(self.by_name.values())), self.walls

    @property
    def costly(self) -> bool:
        return sum(term.cost for term in self._summed[0]) > COSTLY

    def loglike(self, points: Array) -> Array:
        return -total_chi2(*self._summed, points) / 2

    @property
    def forced_fall(self) -> Density | None:
        """By how much ln L is made to fall beyond the calls, if any term is."""
        if not (fitted := [term for term in self.by_name.values() if isinstance(term, Fitted)]):
            return None
        return lambda points: np.sum([term.forced_rise(points) for term in fitted], axis=0) / 2

    @property
    def misses(self) -> Array:
        """The leave-one-out errors (N,) in ln L."""
        return sum((part.misses for part in self.parts), np.zeros(len(self.calls)))

    @property
    def transforms(self) -> list[Affine]:
        """From points to the variables of the regressions, each set once."""
        found = [part.fit.transform for part in self.parts if isinstance(part.fit, Regression)]
        return list({one(self.calls[0].point).tobytes(): one for one in found}.values())

    @property
    def weakest(self) -> Regression | None:
        """The regression with the largest leave-one-out error."""
        if not (self.parts and (training := self.training)):
            return None
        worst = max(self.parts, key=lambda p: training.errors(training.heights + p.misses).typical)
        return worst.fit if isinstance(worst.fit, Regression) else None

    @cached_property
    def derived(self) -> DerivedFit:
        if self.training is None:
            return DerivedFit()
        options = replace(self.fitter.options, columns=self.fitter.makers, order=None)
        return fit_derived(self.fitter.outputs, self.training, options)

    def fisher(self, centre: Array, widths: Array) -> Array:
        """Of a Gaussian likelihood from its slopes, and of any other from its curvature."""
        total, residuals = np.zeros((len(centre), len(centre))), self.fitter.likelihoods.residuals
        for part in self.parts:
            for name, term in part.terms.items():
                if part.of_moments and not residuals[name].is_read:
                    total += residuals[name].fisher(
                        part.of_moments, self.calls, centre, widths / 1e3
                    )
                else:
                    total -= curvature_at(term.chi2, centre, widths / 50) / 2
        return total

    def saved(self, adapters: Mapping[str, Adapter]) -> list[Likelihood]:
        """As a file holds them."""
        found, training, likelihoods = [], self.training, self.fitter.likelihoods
        for spec in likelihoods.specs:
            ceiling = response = None
            if training:
                chi2 = np.array([-2 * call.loglikes[spec.index] for call in self.calls])[
                    training.near
                ]
                ceiling = float(chi2.max() + Selection.HEADROOM * np.ptp(chi2) + 1)
            if spec.adapted and spec.name in adapters:
                fit = next(part.fit for part in self.parts if spec.name in part.terms)
                own = likelihoods.residuals[spec.name]
                if spec.name in self.fitter.blocks and training:
                    options = replace(self.fitter.options, columns=spec.columns, order=1)
                    fit = fit_columns(
                        training.points,
                        training.weights,
                        np.array([own.paper_residuals(c) for c in self.calls]),
                        options,
                        0.0,
                    )[1]
                response = response_of(own, adapters[spec.name], fit, self.calls, training)
            found.append(Likelihood(spec.name, self.by_name[spec.name], ceiling, response))
        return found
