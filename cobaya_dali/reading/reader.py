"""A likelihood's -2 ln L as a sum of squares plus a rest, read off each of its evaluations."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from types import CodeType
from typing import Any

import numpy as np
from cobaya.tools import replace_optimizations

from cobaya_dali.arrays import Array
from cobaya_dali.files.store import Record
from cobaya_dali.model.internals import state_of
from cobaya_dali.reading.forms import Form, Roots
from cobaya_dali.reading.linear import common_source, is_vector
from cobaya_dali.reading.tape import Tape
from cobaya_dali.reading.walk import MISREAD, Walk

# The residuals go into the likelihood's state, so that Cobaya's cache keeps them with its ln L.
_KEY = "cobaya_dali.squares"


class Reader:
    """It reads the likelihood `name`, and has taken `seconds` of its own for that."""

    def __init__(self, name: str, likelihood: Any) -> None:
        self.name, self._like, self._roots, self._walking = name, likelihood, Roots(), 0.0
        text = getattr(likelihood, "external", None)
        self._tape = Tape((replace_optimizations(text),) if isinstance(text, str) else ())

    @property
    def seconds(self) -> float:
        return self._walking + self._tape.seconds

    @contextmanager
    def listening(self) -> Iterator[None]:
        like = self._like
        calculate, is_own = like.calculate, "calculate" in vars(like)

        def reading(state: dict[str, Any], *arguments: Any, **keywords: Any) -> Any:
            try:
                answer = self._tape.followed(calculate)(state, *arguments, **keywords)
                state[_KEY] = self._squares(state.get("logp"))
                return answer
            finally:
                self._tape.clear()

        like.calculate = reading
        try:
            yield
        finally:
            setattr(like, "calculate", calculate) if is_own else delattr(like, "calculate")

    def record(self, chi2: float) -> Record:
        """Of the last evaluation, whose -2 ln L is `chi2`. It is empty if nothing was found."""
        if not len(squares := (state_of(self._like) or {}).get(_KEY, ())):
            return {}
        return {
            f"{self.name}/squares": squares,
            f"{self.name}/rest": np.array(chi2 - squares @ squares),
        }

    @np.errstate(all="ignore")
    def _squares(self, logp: Any) -> Array:
        started, tape = time.perf_counter(), self._tape
        walk, found = Walk(tape), [np.empty(0)]
        groups = _grouped(tape, walk.forms(tape.value(logp), np.array(-2.0)))
        for place, group in enumerate(groups):
            with suppress(*MISREAD):
                residuals = self._roots.residuals(group, place)
                if residuals is None and len(group) > 1:
                    residuals = self._roots.residuals(group[:1], (place, "alone"))
                found += [residuals] if residuals is not None else []
        squares = np.concatenate(found)
        # From now on the model's own work runs at its own speed.
        if tape.only is None and len(squares) and all(len(group) == 1 for group in groups):
            tape.only = _with_callers(tape, walk.codes)
        self._walking += time.perf_counter() - started
        return squares if np.isfinite(squares).all() else np.empty(0)


def _grouped(tape: Tape, forms: Sequence[Form]) -> list[list[Form]]:
    """Each form, with any negative ones that are in the same vector.

    Those come from integrating linear parameters out, which leaves dᵀPd - bᵀA⁻¹b with b = Jᵀ P d.
    """
    groups = [[form] for form in forms if form.terms.sum() >= 0]
    for form in (form for form in forms if form.terms.sum() < 0 and is_vector(form.base)):
        for group in (group for group in groups if is_vector(group[0].base)):
            with suppress(*MISREAD):
                if source := common_source(tape, group[0].base, form.base):
                    base, ours, theirs = source
                    group[:] = [
                        *(one.rebased(base, ours) for one in group),
                        form.rebased(base, theirs),
                    ]
                    break
    return groups


def _with_callers(tape: Tape, codes: set[CodeType | None]) -> set[CodeType]:
    found = list(codes)
    for code in found:
        found += [c for c in tape.callers.get(code, ()) if c not in found] if code else []
    return set(filter(None, found))
