"""What a run can find wrong with itself, as data. `words.py` has the text of each code."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto


class Code(StrEnum):
    """Files hold these names, so one may be added but never renamed."""

    # From the tests of a fit.
    FIT_ERROR = auto()
    UNTESTED_FIT = auto()
    UNSETTLED = auto()
    MISFIT = auto()
    FEW_TESTS = auto()
    BEATEN = auto()
    WALL = auto()
    SEAM = auto()
    TAIL = auto()
    UNSEEN = auto()
    FAILURES = auto()
    EXTRAPOLATION = auto()
    DERIVED = auto()
    DERIVED_UNDEFINED = auto()
    # Where there was no test.
    NO_TEST = auto()
    TAYLOR = auto()
    DERIVED_FILE = auto()
    # From the search for peaks.
    POOR_FIT = auto()
    POOR_MODEL = auto()
    FLAT = auto()
    OFF_CENTRE = auto()
    UNSEARCHED = auto()
    MODES = auto()
    MODES_TOUCH = auto()
    # From the model and the second stage.
    TIMEOUTS = auto()
    THEORY_FAILS = auto()
    INHERITED = auto()
    TERMS = auto()
    CORRECTED = auto()
    UNCORRECTED = auto()
    # From the chains.
    CHAIN_NOISE = auto()
    CHAIN_UNCONVERGED = auto()
    EXACT_DIFFERS = auto()
    EXACT_UNEVEN = auto()
    # From best fits, profiles and the evidence.
    WITHHELD = auto()
    PEAK_UNCONFIRMED = auto()
    PEAK_UNFITTED = auto()
    PRIOR_EDGE = auto()
    PRIOR_POLE = auto()
    NOISY_BEST_FIT = auto()
    PRIOR_VOLUME = auto()


class Remedy(StrEnum):
    """For an inaccurate fit, whose cure follows from its history and not from the symptom."""

    BUDGET = auto()
    ACCURACY = auto()
    NOISE = auto()
    FREE_ORDER = auto()
    REPARAMETERISE = auto()


@dataclass(frozen=True)
class Issue:
    """Something that may move a quantile by `shift` σ, or allows no verdict above `limit`.

    One with neither is a note. `facts` fill in its words.
    """

    code: Code
    shift: float | None = None
    limit: str = "reliable"
    facts: Mapping[str, object] = field(default_factory=dict)
    remedy: Remedy | None = None


@dataclass(frozen=True)
class Grounds:
    """All that a verdict rests on: the `issues`, and the figures that `Assessment` repeats."""

    issues: tuple[Issue, ...] = ()
    misfit: float | None = None
    scatter: float | None = None
    history: tuple[tuple[int, float], ...] = ()
    chi2: float | None = None
    data: int | None = None

    def plus(self, *issues: Issue) -> "Grounds":
        return replace(self, issues=(*self.issues, *issues))
