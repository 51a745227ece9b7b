"""From a call to the neighbourhood of a peak, with the local model that the plan calls for."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.cache import Answer
from cobaya_dali.evaluate.objective import Call, Objective, highest, points_of
from cobaya_dali.evaluate.runs import Runs
from cobaya_dali.files.store import Record
from cobaya_dali.fit.likelihoods import Likelihoods
from cobaya_dali.optimize.direct import DirectModel, Surface
from cobaya_dali.optimize.emulated import EmulatedModel, by_distance
from cobaya_dali.optimize.probes import neighbours
from cobaya_dali.optimize.quadratic import Quadratic
from cobaya_dali.optimize.trust_region import LocalModel, Step, Stop, never, trust_region
from cobaya_dali.seeds import Seed
from cobaya_dali.tuning import TrustRegion


@dataclass(frozen=True, eq=False)
class Peak:
    """The best `call`, a `quadratic` model of the posterior there, and whether it was `reached`."""

    call: Call
    quadratic: Quadratic
    reached: bool

    @property
    def scales(self) -> Array:
        """The steps (p,) that change χ² by about 1."""
        return self.quadratic.better_scales

    @property
    def flat(self) -> Array:
        return self.quadratic.flat


@dataclass(frozen=True, eq=False)
class Optimiser:
    """`shared` is the first record. `steps` (p, p) holds a first probe for each parameter, as rows.

    A start that is one of `surrounded` lies among another run's calls, however far apart they are.
    """

    runs: Runs
    shared: Record
    steps: Array
    surrounded: Collection[Answer] = ()

    def peak(
        self, objective: Objective, start: Call, reserve: float, seed: Seed, stop: Stop = never
    ) -> Peak:
        """Go up from `start`, until `reserve` calls are left or a call makes `stop` true."""
        rng, batch = seed.rng("filling"), self.runs.plan.options.batch

        def fill(step: Step, count: int) -> Array:
            assert step.quadratic is not None
            return step.quadratic.cloud(step.point, batch - count, rng)

        first: LocalModel = self._first_model(objective, start, rng)
        if batch > 1 and isinstance(first, DirectModel):
            # One of so many probes may well be better. A peak that was found before does not count.
            columns = self.runs.plan.columns
            near = by_distance(objective, start, np.abs(np.diag(self.steps)), columns)
            first = first.about(highest(near[: len(columns) + batch]))
        model, step, reached = trust_region(
            objective, first, self._tolerance, reserve=reserve, stop=stop, fill=fill
        )
        self.runs.check([model.centre], model.centre)
        assert step.quadratic is not None
        return Peak(model.centre, step.quadratic, reached)

    def peak_at(self, objective: Objective, start: Call, seed: Seed) -> Peak:
        """Where `start` is known to be the peak, as in a forecast."""
        model = self._first_model(objective, start, seed.rng("filling"))
        local = model.on_runs() if isinstance(model, EmulatedModel) else model
        return Peak(start, local.quadratic, True)

    @property
    def _tolerance(self) -> float:
        plan = self.runs.plan
        return TrustRegion.TOLERANCE + TrustRegion.TOLERANCE_EACH * len(
            self.steps if plan.nested else plan.columns
        )

    def _first_model(
        self, objective: Objective, start: Call, rng: np.random.Generator
    ) -> DirectModel | EmulatedModel:
        runs, plan, scales = self.runs, self.runs.plan, np.abs(np.diag(self.steps))
        likelihoods = Likelihoods(plan.on_calls).anchored(self.shared, start)
        # Cheap likelihoods are run as often as needed, like the prior.
        cheap = runs.total(None) if runs.names and not plan.nested else None
        surface = Surface(objective, likelihoods, replace(objective, others=cheap).background)
        needs_probes = self._needs_probes(objective, start)
        extra = self._filling(objective, start, rng)
        if not plan.nested and needs_probes:
            return DirectModel.from_probes(surface, start, self.steps, extra)
        if not plan.nested:
            return DirectModel.from_calls(surface, start, scales)
        if needs_probes:
            steps = self.steps[plan.columns]
            probes = neighbours(objective, start, steps, likelihoods.has_black_box, extra)
            runs.check([start, probes[0]], start)
        widths = np.minimum(objective.prior.widths, TrustRegion.PROBES_IN_WIDTH * scales)
        return EmulatedModel(surface, runs, start, scales, self._tolerance, widths)

    def _needs_probes(self, objective: Objective, start: Call) -> bool:
        prior, columns = objective.prior, self.runs.plan.columns
        wanted = TrustRegion.ENOUGH_NEIGHBOURS * (len(columns) + 1)
        near = by_distance(objective, start, prior.widths, columns)[:wanted]
        offsets = prior.nearest_to(start.point, points_of(near)) - start.point
        spread = np.abs(offsets / prior.widths)[:, columns]
        are_far = spread.max() > TrustRegion.NEIGHBOURHOOD and start.answer not in self.surrounded
        return len(near) < wanted or are_far or not spread.any(axis=0).all()

    def _filling(self, objective: Objective, start: Call, rng: np.random.Generator) -> Array:
        """Random mixes of the first probes, which fill their round up to `batch`."""
        steps = self.steps[self.runs.plan.columns]
        count = int(np.clip(self.runs.plan.options.batch - len(steps), 0, objective.remaining / 4))
        points = start.point + rng.normal(size=(10 * count, len(steps))) @ steps
        return points[objective.prior.allows(points)][:count]
