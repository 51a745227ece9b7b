"""What all the steps of one attempt at a run are given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cobaya_dali.active.two_stage import TwoStageFitter
from cobaya_dali.arrays import Array
from cobaya_dali.core.surrogate import Products
from cobaya_dali.evaluate.cache import Answer
from cobaya_dali.evaluate.earlier import Earlier
from cobaya_dali.evaluate.objective import Call, Objective
from cobaya_dali.evaluate.plan import Plan
from cobaya_dali.evaluate.runs import Runs
from cobaya_dali.evaluate.session import Session
from cobaya_dali.files.store import Record
from cobaya_dali.fit.fitter import DirectFitter
from cobaya_dali.fit.terms import TermFitter
from cobaya_dali.model.start import Shape
from cobaya_dali.options import Options
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.sampling import ChainLength
from cobaya_dali.seeds import Seed


@dataclass(frozen=True, eq=False)
class Job:
    """`blank` describes the theory that the `plan` emulates, if any, and `shape` is a covmat.

    Other runs, or this one before it was resumed, have drawn the `earlier` calls. Those runs that
    had these very likelihoods are its `lenders`.
    """

    session: Session
    plan: Plan
    blank: Products | None
    shape: Shape | None
    length: ChainLength
    earlier: Sequence[Answer] = ()
    lenders: Sequence[Earlier] = ()

    @property
    def options(self) -> Options:
        return self.plan.options

    @property
    def shared(self) -> Record:
        return self.session.shared

    @property
    def seed(self) -> Seed:
        return Seed(self.options.seed)

    def runs(self, prior: Prior) -> Runs:
        return Runs(self.session.server, self.plan, self.blank, prior)

    def fitter(
        self, objective: Objective, centre: Call, scales: Array, *, free: bool = False
    ) -> DirectFitter | TwoStageFitter:
        """The one that the plan calls for, about `centre`. A `free` one chooses order and form."""
        plan, prior = self.plan, objective.prior
        direct = TermFitter.of(plan, prior, on_runs=False).anchored(self.shared, centre)
        served = TermFitter.of(plan, prior, on_runs=True)
        if free:
            direct = replace(direct, options=replace(direct.options, order=None), form="auto")
            served = replace(served, form="auto")
        if not plan.on_runs:
            return DirectFitter(direct, prior)
        runs = self.runs(prior).structured(centre, scales, self.seed.rng("structure"))
        served = replace(served, blocks=runs.structure.blocks)
        return TwoStageFitter(objective, runs, direct, served, scales, self.length)

    def renewed(self, objective: Objective) -> Objective:
        """The default budget is that of one mode, and `max_calls` that of them all."""
        left = objective.remaining if self.options.max_calls else self.plan.budget
        return objective.with_budget(left or 0)
