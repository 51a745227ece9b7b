"""The package's exceptions."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class DALIError(ValueError):
    """Bad input or an impossible request. The message names the cause and the cure."""


class PointError(DALIError):
    """The model has no answer at one point, and may well have one at the next."""


def describe(names: Sequence[str], point: Iterable[float]) -> str:
    """A point, for a message."""
    return ", ".join(f"{name}={value:.8g}" for name, value in zip(names, point, strict=True))


def require_known(name: object, known: Iterable[str], what: str) -> None:
    """Refuse a name that is not among the known ones, and suggest the nearest."""
    choices = list(known)
    if name in choices:
        return
    nearest = get_close_matches(str(name), choices, n=1, cutoff=0.5)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    raise DALIError(f"Unknown {what} '{name}'.{hint} Choose from: {', '.join(choices)}.")
