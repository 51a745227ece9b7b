"""The stages of a build: start, plan, borrow, build the first mode, and look for others."""

import logging
from collections.abc import Sequence

import numpy as np

from cobaya_dali.evaluate.cache import Call
from cobaya_dali.evaluate.earlier import Earlier, first_guess
from cobaya_dali.evaluate.plan import Plan
from cobaya_dali.evaluate.reuse import Borrower
from cobaya_dali.evaluate.session import Ledger
from cobaya_dali.evaluate.watch import Diverged, Replan
from cobaya_dali.model.start import Shape
from cobaya_dali.options import Options
from cobaya_dali.results.mode import Builder
from cobaya_dali.results.mode_search import OtherModes
from cobaya_dali.results.posterior import Joined

log = logging.getLogger("dali")


class Stages:
    """`ess` is as for `chain_of`, and `runs` are those to reuse."""

    def __init__(
        self,
        ledger: Ledger,
        options: Options,
        shape: Shape | None,
        ess: int | None,
        runs: Sequence[Earlier],
    ) -> None:
        self._ledger, self._options, self._ess, self._runs = ledger, options, ess, runs
        self._calls, self._rng = ledger.calls, np.random.default_rng(options.seed)
        self._guess, guessed_shape = first_guess(runs, ledger.calls.prior.names)
        self._shape = shape or guessed_shape
        # The calls that other runs have drawn, and those runs that had these very likelihoods.
        self._earlier: list[Call] = []
        self._lenders: list[Earlier] | None = None

    def run(self) -> Joined:
        """Build by the plan that the first call suggests, and by a safer one if that fails."""
        ledger, options, calls = self._ledger, self._options, self._calls
        first, unadapted, unserved = ledger.start(self._rng, self._guess), set[str](), set[str]()
        words = list[str]()
        while True:
            plan = self._plan = Plan(ledger.model, options, ledger.shared, unadapted, unserved)
            if words != (words := list(plan.in_words(ledger.pool.size))):
                for line in words:
                    log.info(line)
            calls.budget = max(plan.budget or 0, calls.budget or 0) or None
            self._borrow(first)
            calls.takes_over = options.refine
            adapted = (spec.name for spec in plan.on_calls if spec.adapted)
            calls.constants = {name: ledger.shared[f"{name}/constant"] for name in adapted}
            calls.served = [spec.name for spec in plan.on_runs] if plan.nested else ()
            try:
                calls.checked(calls.all)
                builder = self._builder(ledger)
                if not options.refine:
                    return Joined.of([builder.taylor(first)], [], {})
                built = builder.refined(first, self._earlier, self._ess)
                others = OtherModes(ledger, builder, self._builder, self._earlier, self._ess)
                return others.joined_to(built, self._lenders or [], self._rng)
            except Diverged as parting:
                self._earlier += (adopted := calls.adopt(parting.records))
                calls.reused += len(adopted)
                log.info("This run parts from the one that filled the store, and takes its calls.")
            except Replan as change:
                log.warning("%s.", change.reason)
                unadapted.update(change.unadapted)
                unserved.update(change.unserved)

    def _builder(self, ledger: Ledger) -> Builder:
        return Builder(ledger, self._plan, self._shape, self._rng)

    def _borrow(self, first: Call) -> None:
        if self._lenders is not None:
            return
        self._lenders, store = [], self._calls.store
        if self._runs and not self._options.refine:
            log.info("No call is reused: `refine: false` needs its own points.")
            return
        borrower = Borrower(self._ledger, self._plan, first, self._rng)
        for run in self._runs:
            borrowed, same = borrower.borrow(run)
            self._earlier += borrowed
            if any(map(run.is_result_of, [*same, *filter(None, [store])])):
                self._lenders.append(run)
