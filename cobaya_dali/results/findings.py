"""What is asked for beyond the posterior: best fits, profiles, the evidence and an exact chain."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from cobaya_dali.active.error import lowered
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.watch import Replan
from cobaya_dali.files.archive import plain
from cobaya_dali.posterior.evidence import Evidence, total
from cobaya_dali.posterior.log_z import evidence_from
from cobaya_dali.posterior.profile import Profile
from cobaya_dali.results.best_fit import KINDS, Maxima, Row
from cobaya_dali.results.exact import Exact, exact_chain
from cobaya_dali.results.posterior import Joined

log = logging.getLogger("dali")


@dataclass(eq=False)
class Findings:
    """`best` holds a chain's row for the peak of the "likelihood" and of the "posterior"."""

    best: dict[str, Row] = field(default_factory=dict)
    profiles: list[Profile] = field(default_factory=list)
    evidence: Evidence | None = None
    exact: Exact | None = None
    doubts: list[str] = field(default_factory=list)
    calls: int = 0

    @property
    def are_any(self) -> bool:
        return bool(self.best or self.evidence or self.exact or self.doubts)

    def added_to(self, surrogate: Surrogate) -> Surrogate:
        kept: dict[str, Any] = {
            "calls_beyond": self.calls,
            "best_fit": self.best,
            "profiles": [asdict(profile) for profile in self.profiles],
            "evidence": self.evidence and asdict(self.evidence),
            "exact": self.exact and self.exact.summary,
        }
        assessment = surrogate.assessment
        for doubt in self.doubts:
            assessment = lowered(assessment, "reliable", doubt)
        alone = surrogate.uncorrected
        if self.exact:
            assessment = self.exact.judging(assessment)
            alone = alone and self.exact.judging(alone)
        return replace(
            surrogate,
            assessment=assessment,
            uncorrected=alone,
            provenance=surrogate.provenance | plain({k: v for k, v in kept.items() if v}),
        )


def findings_of(joined: Joined, surrogate: Surrogate, exact: int | None = None) -> Findings:
    """Each has a generator of its own, so that it makes the same calls with or without the rest."""
    options, found = joined.first.plan.options, Findings()
    calls = joined.first.ledger.calls
    made = calls.own
    for built in joined.modes:
        built.ledger.calls.budget, built.ledger.calls.takes_over = None, False
    # Only exact values count from here on, whatever an adapter makes of a distant point.
    calls.constants, calls.served = {}, ()
    if options.evidence:
        with _withholding("ln Z", found.doubts):
            rng, integral = np.random.default_rng([options.seed, 4]), total(joined.integrals)[0]
            found.evidence = evidence_from(integral, surrogate, rng, trusted=True)
            log.info("ln Z = %.3f +- %.3f.", found.evidence.log_z, found.evidence.error)
    if exact:
        with _withholding("The exact chain", found.doubts):
            rng = np.random.default_rng([options.seed, 5])
            found.exact = exact_chain(joined, exact, surrogate.of_terms.verdict, rng)
            log.log(logging.INFO if found.exact.trusted else logging.WARNING, "%s", found.exact)
    if options.best_fit or options.profile:
        calls.served = joined.first.levels.runs.names if joined.first.plan.nested else ()
        with _withholding("The best fit", found.doubts):
            _pursue(joined, found, np.random.default_rng([options.seed, 6]))
    found.calls = calls.own - made
    return found


@contextmanager
def _withholding(what: str, doubts: list[str]) -> Iterator[None]:
    """A finding that cannot be had is left out with its reason, and costs the run no other."""
    try:
        yield
    except Replan as trouble:
        reason = f"{trouble.reason}: set `route: residuals`."
    except DALIError as error:
        reason = str(error)
    except np.linalg.LinAlgError as error:
        reason = f"Its points span no volume ({error}): fix or bound a parameter that is free."
    else:
        return
    doubts.append(f"{what} is not given. {reason}")
    log.warning("%s", doubts[-1])


def _pursue(joined: Joined, found: Findings, rng: np.random.Generator) -> None:
    calls, plan = joined.first.ledger.calls, joined.first.plan
    made, maxima = len(calls.all), Maxima(joined, rng)
    for name in plan.options.profile or ():
        with _withholding(f"The profile of {name}", found.doubts):
            found.profiles.append(maxima.profile(name))
            log.info("%s", found.profiles[-1])
    found.best = {kind: maxima.best(kind) for kind in KINDS}
    found.doubts += maxima.doubts()
    best = found.best["likelihood"]
    parts = (f"{name} {best[f'chi2__{name}']:.3f}" for name in plan.model.likelihood)
    log.info(
        "Best fit: chi2 = %.3f (%s). %s took %d more calls.",
        best["chi2"],
        ", ".join(parts),
        "It and the profiles" if found.profiles else "That",
        len(calls.all) - made,
    )
