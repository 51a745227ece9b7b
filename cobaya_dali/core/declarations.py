"""Checking a file's `params` and `prior` blocks, whose entries go on to Cobaya and scipy."""

from collections.abc import Callable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any

from scipy import stats

from cobaya_dali.core.expressions import parsed
from cobaya_dali.core.sizes import Size, TooLarge, size_of
from cobaya_dali.files.text import parse_number

# The parameters that one function may rest on, counted once for each path by which it does. Real
# inputs have tens; the count can double with each parameter, and the time with it.
MOST_STEPS = 2000
_FUNCTION_TAGS = ("value", "derived")


def check_declarations(names: Sequence[str], params: Any, priors: Any) -> None:
    """Raise a ValueError for anything but numbers, text and the names of distributions.

    Function strings pass as text. Only `expressions.regenerated` turns them into anything else.
    """
    for name, entry in params.items():
        for tag, value in entry.items():
            if value is not None and tag in _TAGS and not _TAGS[tag](value):
                raise ValueError(f"the `{tag}` of '{name}' is {value!r}")
    if not all(isinstance(name, str) and params[name]["prior"] for name in names):
        raise ValueError("a sampled parameter has no prior")
    if not all(isinstance(source, str) for source in priors.values()):
        raise ValueError("an external prior is no text")
    _check_growth(params, priors)


def _check_growth(params: Any, priors: Any) -> None:
    """Functions that are harmless alone may feed each other ever larger numbers or lists."""
    # Each function goes by its parameter or prior, and its tag.
    sources = {(n, tag): entry.get(tag) for n, entry in params.items() for tag in _FUNCTION_TAGS}
    sources |= {(name, "external"): source for name, source in priors.items()}
    functions = {key: parsed(source) for key, source in sources.items()}
    inputs = {
        n for n, entry in params.items() if entry.get("prior") or entry.get("value") is not None
    }
    needs = {
        key: [(a.arg, "value" if a.arg in inputs else "derived") for a in function.args.args]
        for key, function in functions.items()
        if function
    }
    sizes, steps = dict[Any, Size](), dict[Any, int]()
    try:
        for key in TopologicalSorter(dict.fromkeys(sources, ()) | needs).static_order():
            steps[key] = 1 + sum(steps[other] for other in needs.get(key, ()))
            if steps[key] > MOST_STEPS:
                raise TooLarge
            if function := functions.get(key):
                sizes[key] = size_of(function, {other[0]: sizes[other] for other in needs[key]})
            else:
                sizes[key] = Size.of_number(sources.get(key))
    except TooLarge:
        raise ValueError(f"'{key[0]}' may take time or memory without bound") from None
    except CycleError as error:
        raise ValueError(f"'{error.args[1][0][0]}' rests on itself, without bound") from None


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or (isinstance(value, str) and parse_number(value) is not None)


def _is_distribution(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_number, value))
    if not isinstance(value, Mapping):
        return _is_number(value)
    # Cobaya calls whichever member of scipy.stats this names.
    family = value.get("dist", "uniform")
    known = isinstance(family, str) and isinstance(vars(stats).get(family), stats.rv_continuous)
    return known and all(_is_number(item) for key, item in value.items() if key != "dist")


def _is_plain(value: Any) -> bool:
    return isinstance(value, Real | str)


def _is_names(value: Any) -> bool:
    return all(isinstance(name, str) for name in value)


# No other tag is ever passed on.
_TAGS: dict[str, Callable[[Any], bool]] = {
    "prior": _is_distribution,
    **dict.fromkeys(("min", "max"), _is_number),
    **dict.fromkeys(("value", "derived", "latex", "drop", "periodic"), _is_plain),
    "renames": _is_names,
}
