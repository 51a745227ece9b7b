"""The one place where a verdict is made. It depends on nothing but its argument."""

import math

from cobaya_dali.core.assessment import (
    LEAST_ERROR,
    RELIABLE_ERROR,
    UNKNOWN,
    Assessment,
    verdict_for,
    worst,
)
from cobaya_dali.verdict.issues import Code, Grounds, Issue
from cobaya_dali.verdict.words import sentences

# Errors with a source of their own. All others are views of one error, that of the fit to the
# calls.
INDEPENDENT = (Code.TERMS, Code.CHAIN_NOISE, Code.CHAIN_UNCONVERGED, Code.MODES_TOUCH)
# Exact calls have measured the error only where one of these is found.
MEASURING = (Code.FIT_ERROR, Code.UNTESTED_FIT, Code.EXACT_DIFFERS, Code.EXACT_UNEVEN)


def assess(grounds: Grounds) -> Assessment:
    """The worst of the issues' limits and of the verdict for the error, in σ,

    error² = (largest shift of the fit)² + Σ (largest shift of each independent source)².
    """
    largest: dict[Code | None, float] = {}
    for issue in grounds.issues:
        source = issue.code if issue.code in INDEPENDENT else None
        largest[source] = max(largest.get(source, 0.0), issue.shift or 0.0)
    error = min(math.hypot(*largest.values()), UNKNOWN)
    told = [issue for issue in grounds.issues if _is_worth_telling(issue, error)]
    is_measured = any(issue.code in MEASURING for issue in grounds.issues)
    return Assessment(
        verdict=worst(verdict_for(error), *(issue.limit for issue in grounds.issues)),
        error=max(error, LEAST_ERROR) if is_measured else None,
        reasons=sentences(told),
        misfit=grounds.misfit,
        scatter=grounds.scatter,
        history=grounds.history,
        chi2=grounds.chi2,
        data=grounds.data,
        codes=tuple(dict.fromkeys(issue.code.value for issue in told)),
    )


def _is_worth_telling(issue: Issue, error: float) -> bool:
    """Notes and limits are. So is a shift that is too large, or is much of a sum that is."""
    if issue.shift is None or issue.limit != "reliable":
        return True
    return issue.shift > RELIABLE_ERROR or 3 * issue.shift > error > RELIABLE_ERROR
