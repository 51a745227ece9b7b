"""The two-stage fitter: an emulator of the theory from calls, then terms from cheap runs on it.

The second stage is the loop again, on an objective of runs. That is the only recursion. Cheap
likelihoods that need no theory are fitted there too, so it also serves without an emulator.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from cobaya_dali.active.coverage import Cover
from cobaya_dali.active.diagnostics import PosteriorState
from cobaya_dali.active.posterior_goal import PosteriorGoal, first_state, learn_posterior
from cobaya_dali.active.stopping import Aim
from cobaya_dali.active.unknowns import Posterior
from cobaya_dali.arrays import Array
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.evaluate.objective import Objective
from cobaya_dali.evaluate.plan import first_round
from cobaya_dali.evaluate.runs import FromInputs, Runs
from cobaya_dali.fit.data import Data
from cobaya_dali.fit.emulator import Emulator, Layout, fit_products
from cobaya_dali.fit.errors import Errors
from cobaya_dali.fit.expansion import FitOptions
from cobaya_dali.fit.fitter import DirectFitter, Fit, Variables, unchanged
from cobaya_dali.fit.terms import TermFitter, Terms
from cobaya_dali.fit.training import Training
from cobaya_dali.loop import learn
from cobaya_dali.posterior.draws import Draws
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.sampling import ChainLength
from cobaya_dali.progress import fired
from cobaya_dali.seeds import Seed
from cobaya_dali.tuning import Emulation, Planning
from cobaya_dali.verdict.assess import assess
from cobaya_dali.verdict.issues import Grounds

log = logging.getLogger("dali")


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoStageFit(Fit):
    """Its `terms` are from calls. The `served` ones are from `runs`, on the `emulator` if any.

    If they were fitted in this round, the loop that did so ended in `inner`, on these `grounds`.
    """

    runs: Runs
    emulator: Emulator | None
    served: Terms
    inner: PosteriorState | None = None
    grounds: Grounds | None = None

    @property
    def predict(self) -> FromInputs | None:
        return self.emulator.predict if self.emulator else None

    @property
    def stages(self) -> list[Terms]:
        return [self.terms, self.served]

    @property
    def real(self) -> Target:
        """The posterior, from a run at each point."""
        total, prior = self.runs.total(self.predict), self.runs.prior
        logpost = prior.times(lambda x: self.terms.loglike(x) + total(x))
        return Target(logpost, prior.natural, costly=True)

    def with_real_likelihoods(self, points: Array) -> Array:
        return self.real.height(points)


@dataclass(frozen=True, eq=False)
class TwoStageFitter:
    """`direct` fits the calls of the `objective`, and `served` the `runs`.

    `scales` (p,) are the steps that change χ² by 1, and the last chain has that `length`.
    """

    objective: Objective
    runs: Runs
    direct: TermFitter
    served: TermFitter
    scales: Array
    length: ChainLength

    def fit(self, training: Training, last: Fit, sample: Posterior, seed: Seed) -> TwoStageFit:
        fit = self._cross_validated(self.first_stage(training, last, seed))
        if not self._still_holds(fit, sample, seed):
            return self.second_stage(fit, sample, seed, final=False)
        fired("terms kept", "Those of the last round still hold on the new emulator.")
        is_same = not (fit.terms.parts or fit.terms.walls)
        return replace(
            fit,
            target=self._target(fit),
            draws=replace(sample.draws, chain=None) if is_same else None,
        )

    def finished(self, fit: Fit, sample: Posterior, seed: Seed) -> TwoStageFit:
        assert isinstance(fit, TwoStageFit)
        if self.runs.server.seconds > Planning.WORTH_TELLING:
            log.info("The calls are done, and the final terms are next.")
        return self.second_stage(fit, sample, seed, final=True)

    def first_stage(self, training: Training, last: Fit, seed: Seed) -> TwoStageFit:
        """All that is fitted to calls. The target and the served terms stay the `last` ones."""
        before = last if isinstance(last, TwoStageFit) else None
        emulator = None
        if self.runs.blank:
            emulator = self._emulator(training, before.emulator if before else None, seed)
        return TwoStageFit(
            last.target,
            training,
            self.direct.fit(training, last.terms),
            runs=self.runs,
            emulator=emulator,
            served=before.served if before else self.served.unfitted(),
        )

    def second_stage(
        self, fit: TwoStageFit, last: Posterior, seed: Seed, *, final: bool
    ) -> TwoStageFit:
        """With new served terms, from a loop that starts where the `last` posterior is."""
        count = self.served.dimension
        least, each = Emulation.FINAL_RUNS if final else Emulation.ROUGH_RUNS
        core, training = last.draws.core[-500:], fit.training
        starts = np.vstack(
            [core[np.argsort(-fit.target.height(core))[:10]], training.points[training.near]]
        )
        like = replace(self.objective, others=fit.terms.loglike)
        budget = max(least, each * count_monomials(count, 2))
        objective, first = self.runs.objective(fit.predict, like, starts, budget)

        fitter = DirectFitter(self.served.anchored(first.record(), first), like.prior, fit.terms)
        accuracy = (
            Emulation.FINAL_SHARE * self.runs.plan.options.accuracy
            if final
            else Emulation.ROUGH_ACCURACY
        )
        runs = first_round(count, not self.served.likelihoods.has_black_box)
        aim = Aim(accuracy, count, runs=runs, rough=not final)
        goal = PosteriorGoal(aim, self.length)
        data = Data(objective.calls, like.prior, self.scales)
        draws = replace(last.draws, chain=None)
        state = first_state(data, fit.target, draws, fit.served, seed)
        state = (learn_posterior if final else learn)(objective, fitter, goal, state, seed / "runs")
        grounds, draws = goal.grounds(state), state.sample.draws
        if fit.emulator and (assess(grounds).error or np.inf) > Emulation.MISLEADING:
            # The theory's calls go to these draws, and must not follow a term that is wrong.
            fired("real draws", "No term fits, so the likelihoods themselves are sampled.")
            starts = state.fit.training.points[state.fit.training.near]
            real = Draws.of(fit.real, starts, last.draws, seed.rng("real draws"))
            draws = replace(real, hot=real.wide, chain=draws.chain)
        target = state.fit.target
        return replace(
            fit, target=target, draws=draws, served=state.fit.terms, inner=state, grounds=grounds
        )

    def _emulator(self, training: Training, last: Emulator | None, seed: Seed) -> Emulator:
        runs, inputs = self.runs, self.runs.inputs(training.points)
        if last and last.regression:
            options = last.regression.options
        else:
            prior, rng = runs.prior, seed.rng("signs")
            drawn = prior.into_bounds(prior.draw(Emulation.ONE_SIGNED_DRAWS, rng))
            signs = np.sign(runs.inputs(np.vstack([drawn[prior.allows(drawn)], training.points])))
            shares = np.maximum(np.mean(signs > 0, axis=0), np.mean(signs < 0, axis=0))
            one_signed = (shares > Emulation.ONE_SIGNED_SHARE) & ~prior.periods.any()
            columns, order = np.arange(inputs.shape[1]), self.direct.options.order
            options = FitOptions(columns, one_signed, order, enough=Emulation.PRODUCTS_ENOUGH)
        values = np.array([call.record()["products"] for call in training.calls])
        options = training.options(options, options.warm)
        fit = fit_products(inputs, training.weights, values, Layout.of(runs), options)
        return Emulator.of(fit, runs, training.points[0])

    def _cross_validated(self, fit: TwoStageFit) -> TwoStageFit:
        """With the leave-one-out heights of the first stage, which cost a run for each call."""
        training, terms, runs = fit.training, fit.terms, self.runs
        held_out, variables = training.heights + terms.misses, list[Variables](terms.transforms)
        weakest = (regression, unchanged) if (regression := terms.weakest) else None
        if fit.emulator and (regression := fit.emulator.regression):
            exact = np.array([call.loglikes[runs.indices].sum() for call in training.calls])
            vectors = fit.emulator.fit.held_out(regression)
            misses = runs.loglikes(None, training.points, vectors).sum(axis=1) - exact
            if (
                training.errors(held_out).typical
                <= training.errors(training.heights + misses).typical
            ):
                weakest = regression, runs.inputs
            held_out, slow, transform = held_out + misses, runs.plan.slow, regression.transform
            # With more inputs than parameters, the calls span no volume in those.
            if transform.inputs == len(slow):
                variables.append(lambda points: transform(runs.inputs(points)))
            else:
                variables.append(Affine.picking(slow, len(self.scales)))
            fit = replace(fit, on_runs=fit.with_real_likelihoods)
        return replace(fit, held_out=held_out, variables=variables or [unchanged], weakest=weakest)

    def _target(self, fit: TwoStageFit) -> Target:
        return DirectFitter(self.served, self.runs.prior, fit.terms).target(fit.served)

    def _still_holds(self, fit: TwoStageFit, last: Posterior, seed: Seed) -> bool:
        if not fit.served.parts:
            return False
        core = seed.rng("stale").permutation(last.draws.core)
        cover = Cover(fit.training, core, last.cover.variables)
        points = np.vstack(
            [
                core[: Emulation.STALE_RUNS],
                core[cover.outside][: Emulation.STALE_STRAYS * cover.strays],
            ]
        )
        terms = self._target(fit).height(points)
        return (
            Errors.between(fit.with_real_likelihoods(points), terms, fit.training.scale).rms
            < Emulation.STALE_MISFIT
        )
