"""What is known about a surrogate's accuracy."""

from dataclasses import dataclass

# From best to worst.
VERDICTS = ("reliable", "approximate", "unchecked", "unreliable")

# The largest shift of a quantile, in posterior standard deviations, that each verdict admits.
RELIABLE_ERROR = 0.15
APPROXIMATE_ERROR = 0.4
# The same for the smooth r.m.s. error in χ², which bends joint contours where the marginals hold.
RELIABLE_MISFIT = 0.6
APPROXIMATE_MISFIT = 2.0
# The option `accuracy`: a third of what `reliable` admits.
DEFAULT_ACCURACY = 0.05
# No check can vouch for less.
LEAST_ERROR = 0.01
# Stands for an error that no check could measure, since files hold only finite numbers.
UNKNOWN = 99.0
# The checks clip large errors. Past these, in σ and in χ², a figure only says that it is large.
MEASURED_ERROR, MEASURED_MISFIT = 3.0, 4.0


def in_sigma(error: float) -> str:
    """An error for a message, which never passes a clipped value for a measured one."""
    if not error < UNKNOWN:
        return "an unknown amount"
    return f"{error:.2f} sigma" if error < MEASURED_ERROR else f"more than {MEASURED_ERROR:g} sigma"


def in_chi2(misfit: float) -> str:
    """The same for an r.m.s. error in χ²."""
    if not misfit < UNKNOWN:
        return "an unknown amount"
    return f"{misfit:.2f}" if misfit < MEASURED_MISFIT else f"more than {MEASURED_MISFIT:g}"


def verdict_for(error: float) -> str:
    if error <= RELIABLE_ERROR:
        return "reliable"
    return "approximate" if error <= APPROXIMATE_ERROR else "unreliable"


def verdict_for_misfit(misfit: float) -> str:
    if misfit <= RELIABLE_MISFIT:
        return "reliable"
    return "approximate" if misfit <= APPROXIMATE_MISFIT else "unreliable"


def worst(*verdicts: str) -> str:
    return max(verdicts, key=VERDICTS.index)


@dataclass(frozen=True)
class Assessment:
    """A verdict with its grounds.

    `error` estimates the largest shift of a quantile, in σ. `misfit` and `scatter` split the
    r.m.s. error in χ² into a smooth part and the model's own noise. `history` holds
    (calls, error) for each check. `chi2` is that of the best call, for `data` Gaussian data.
    `codes` name the issues behind the `reasons`; files before version 3 have none.
    """

    verdict: str
    error: float | None = None
    reasons: tuple[str, ...] = ()
    misfit: float | None = None
    scatter: float | None = None
    history: tuple[tuple[int, float], ...] = ()
    chi2: float | None = None
    data: int | None = None
    codes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.verdict not in VERDICTS:
            raise ValueError(f"unknown verdict {self.verdict!r}")

    def __str__(self) -> str:
        details = []
        if self.error is not None:
            error = in_sigma(max(self.error, LEAST_ERROR))
            details.append(f"estimated error {error}" if self.error < UNKNOWN else "error unknown")
        if self.misfit is not None:
            known = self.misfit < UNKNOWN
            details.append(f"misfit {in_chi2(self.misfit)} in chi2" if known else "misfit unknown")
        if self.scatter is not None:
            details.append(f"numerical scatter of the model {self.scatter:.2f}")
        if self.chi2 is not None:
            details.append(f"best chi2 {round(self.chi2, 1):g} for {self.data} data")
        bracket = f" ({', '.join(details)})" if details else ""
        return " ".join([f"Verdict: {self.verdict}{bracket}.", *self.reasons])
