"""What is asked for beyond the posterior: best fits, profiles, the evidence and an exact chain."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.files.archive import plain
from cobaya_dali.files.text import with_error
from cobaya_dali.posterior.evidence import Evidence, total
from cobaya_dali.posterior.log_z import evidence_from
from cobaya_dali.posterior.profile import Profile
from cobaya_dali.results.best_fit import Maxima
from cobaya_dali.results.exact import Exact, exact_chain
from cobaya_dali.results.first_peak import goodness
from cobaya_dali.results.local_maxima import KINDS, Row
from cobaya_dali.results.posterior import WholePosterior
from cobaya_dali.results.result import Result
from cobaya_dali.results.tests_of_model import tests_of
from cobaya_dali.results.withholding import withholding
from cobaya_dali.verdict.issues import Issue

log = logging.getLogger("dali")


@dataclass(frozen=True, eq=False)
class Findings:
    """`best` holds a chain's row for the peak of the "likelihood" and of the "posterior".

    `chi2` is that of the data at the former, and `tests` is the content of <output>.tests.json.
    """

    best: dict[str, Row] = field(default_factory=dict)
    profiles: Sequence[Profile] = ()
    evidence: Evidence | None = None
    exact: Exact | None = None
    issues: Sequence[Issue] = ()
    calls: int = 0
    chi2: float | None = None
    tests: dict[str, Any] = field(default_factory=dict)

    @property
    def are_any(self) -> bool:
        return bool(self.best or self.evidence or self.exact or self.issues)

    def added_to(self, result: Result) -> Surrogate:
        kept = {
            "calls_beyond": self.calls,
            "best_fit": self.best,
            "profiles": [asdict(profile) for profile in self.profiles],
            "evidence": self.evidence and asdict(self.evidence),
            "exact": self.exact and self.exact.summary,
            "tests": self.tests,
        }
        result = result.with_best_chi2(self.chi2) if self.chi2 is not None else result
        return result.plus(*self.issues, **plain({k: v for k, v in kept.items() if v})).surrogate


def findings_of(whole: WholePosterior, surrogate: Surrogate, exact: int | None = None) -> Findings:
    """Each has a random stream of its own, so it makes the same calls with or without the rest."""
    job, found, issues = whole.job, Findings(), list[Issue]()
    paid = job.session.cache.paid
    if job.options.evidence:
        with withholding("ln Z", issues):
            integral, rng = total(whole.integrals)[0], job.seed.rng("evidence")
            evidence = evidence_from(integral, surrogate, rng, trusted=True)
            log.info("ln Z = %s.", with_error(evidence.log_z, evidence.error))
            found = replace(found, evidence=evidence)
    if exact:
        with withholding("The exact chain", issues):
            chain = exact_chain(whole, exact, surrogate.of_terms.verdict, job.seed.rng("exact"))
            log.log(logging.INFO if chain.trusted else logging.WARNING, "%s", chain)
            found, issues = replace(found, exact=chain), issues + chain.issues()
    if job.options.best_fit or job.options.profile or job.options.has_tests:
        with withholding("The best fit", issues):
            own = _maxima(whole, surrogate)
            found, issues = (
                replace(own, evidence=found.evidence, exact=found.exact),
                [*issues, *own.issues],
            )
    return replace(found, issues=issues, calls=job.session.cache.paid - paid)


def _maxima(whole: WholePosterior, surrogate: Surrogate) -> Findings:
    job, profiles, issues = whole.job, [], list[Issue]()
    paid, maxima = job.session.cache.paid, Maxima.of(whole)
    for name in job.options.profiled:
        with withholding(f"The profile of {name}", issues):
            profile, maxima = maxima.with_profile(name)
            profiles.append(profile)
            log.info("%s", profile)
    best = {kind: maxima.best(kind) for kind in KINDS}
    parts = (
        f"{name} {best['likelihood'][f'chi2__{name}']:.2f}" for name in job.plan.model.likelihood
    )
    log.info(
        "Best fit: -2 ln L = %.2f (%s). %s took %d more calls.",
        best["likelihood"]["chi2"],
        ", ".join(parts),
        "It and the profiles" if profiles else "That",
        job.session.cache.paid - paid,
    )
    chi2 = goodness(job, maxima.peaks[maxima.top].best_call("likelihood"))[0]
    tests = tests_of(whole, maxima, profiles, surrogate)
    issues += [*maxima.issues(), *tests.issues]
    return Findings(best, profiles, issues=issues, chi2=chi2, tests=plain(tests.entries))
