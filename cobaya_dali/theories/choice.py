"""Which theories to expand, from what each of them was measured to cost."""

from collections.abc import Mapping, Sequence

from cobaya_dali.core.limits import count_monomials
from cobaya_dali.model.wiring import Wiring
from cobaya_dali.tuning import Planning


def is_cheap(seconds: float, beside: float) -> bool:
    return seconds < max(Planning.MEASURABLE, beside / Planning.RUNS_PER_CALL)


def theories_to_expand(
    wiring: Wiring,
    seconds: Mapping[str, float],
    opaque: Mapping[str, Sequence[str]],
    chosen: Sequence[str] | None,
    stuck: Sequence[str] = (),
) -> list[str]:
    """The `chosen` theories, or else the slow ones and those that bring no parameter of their own.

    Whatever they rest on is expanded with them. So is a theory that takes from them something
    that is no array; `opaque` lists for each component whom it takes such things from. One that is
    `stuck` cannot be expanded, so what it rests on is.
    """
    running = [name for name in wiring.theories if wiring.components([name])]
    slowest = max((seconds.get(name, 0.0) for name in running), default=0.0)

    def is_worth_it(name: str) -> bool:
        if not is_cheap(seconds.get(name, 0.0), slowest):
            return True
        below = wiring.upstream([name])
        if any(map(wiring.is_code, below)):
            return False
        alone, along = (count_monomials(len(wiring.columns(n)), 2) for n in (below, [name]))
        if slowest < Planning.MEASURABLE:
            return not below or along <= 2 * alone
        return bool(below) and along == alone

    expanded = set(chosen or filter(is_worth_it, running))
    for _ in running:
        expanded |= wiring.upstream(expanded) & set(running)
        expanded |= {name for name in running if expanded & set(opaque.get(name, ()))}
    return [n for n in running if n in expanded and not {n, *wiring.upstream([n])} & set(stuck)]
