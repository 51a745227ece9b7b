"""What is asked for beyond the posterior: best fits, profiles, the evidence and an exact chain."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.watch import Replan
from cobaya_dali.files.archive import plain
from cobaya_dali.posterior.evidence import Evidence, total
from cobaya_dali.posterior.log_z import evidence_from
from cobaya_dali.posterior.profile import Profile
from cobaya_dali.results.best_fit import Maxima
from cobaya_dali.results.exact import Exact, exact_chain
from cobaya_dali.results.local_maxima import KINDS, Row
from cobaya_dali.results.posterior import WholePosterior
from cobaya_dali.results.result import Result
from cobaya_dali.verdict.issues import Code, Issue
from cobaya_dali.verdict.words import in_words

log = logging.getLogger("dali")


@dataclass(frozen=True, eq=False)
class Findings:
    """`best` holds a chain's row for the peak of the "likelihood" and of the "posterior"."""

    best: dict[str, Row] = field(default_factory=dict)
    profiles: Sequence[Profile] = ()
    evidence: Evidence | None = None
    exact: Exact | None = None
    issues: Sequence[Issue] = ()
    calls: int = 0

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
        }
        return result.plus(*self.issues, **plain({k: v for k, v in kept.items() if v})).surrogate


def findings_of(whole: WholePosterior, surrogate: Surrogate, exact: int | None = None) -> Findings:
    """Each has a random stream of its own, so it makes the same calls with or without the rest."""
    job, found, issues = whole.job, Findings(), list[Issue]()
    paid = job.session.cache.paid
    if job.options.evidence:
        with _withholding("ln Z", issues):
            integral, rng = total(whole.integrals)[0], job.seed.rng("evidence")
            evidence = evidence_from(integral, surrogate, rng, trusted=True)
            log.info("ln Z = %.3f +- %.3f.", evidence.log_z, evidence.error)
            found = replace(found, evidence=evidence)
    if exact:
        with _withholding("The exact chain", issues):
            chain = exact_chain(whole, exact, surrogate.of_terms.verdict, job.seed.rng("exact"))
            log.log(logging.INFO if chain.trusted else logging.WARNING, "%s", chain)
            found, issues = replace(found, exact=chain), issues + chain.issues()
    if job.options.best_fit or job.options.profile:
        with _withholding("The best fit", issues):
            maxima = _maxima(whole)
            found = replace(found, best=maxima.best, profiles=maxima.profiles)
            issues += maxima.issues
    return replace(found, issues=issues, calls=job.session.cache.paid - paid)


@contextmanager
def _withholding(what: str, issues: list[Issue]) -> Iterator[None]:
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
    issues.append(Issue(Code.WITHHELD, facts={"what": what, "reason": reason}))
    log.warning("%s", in_words(issues[-1]))


def _maxima(whole: WholePosterior) -> Findings:
    job, profiles, issues = whole.job, [], list[Issue]()
    paid, maxima = job.session.cache.paid, Maxima.of(whole)
    for name in job.options.profile or ():
        with _withholding(f"The profile of {name}", issues):
            profile, maxima = maxima.with_profile(name)
            profiles.append(profile)
            log.info("%s", profile)
    best = {kind: maxima.best(kind) for kind in KINDS}
    parts = (
        f"{name} {best['likelihood'][f'chi2__{name}']:.3f}" for name in job.plan.model.likelihood
    )
    log.info(
        "Best fit: chi2 = %.3f (%s). %s took %d more calls.",
        best["likelihood"]["chi2"],
        ", ".join(parts),
        "It and the profiles" if profiles else "That",
        job.session.cache.paid - paid,
    )
    return Findings(best, profiles, issues=[*issues, *maxima.issues()])
