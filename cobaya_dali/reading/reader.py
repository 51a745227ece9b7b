"""A likelihood's -2 ln L as a sum of squares plus a rest, read off each of its evaluations."""

import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from types import CodeType
from typing import Any

import numpy as np
from cobaya.tools import replace_optimizations

from cobaya_dali.arrays import Array
from cobaya_dali.files.store import Record
from cobaya_dali.model.internals import state_of
from cobaya_dali.model.running import intercepted
from cobaya_dali.reading.forms import Form, Roots
from cobaya_dali.reading.linear import common_source, is_vector
from cobaya_dali.reading.tape import Tape
from cobaya_dali.reading.walk import MISREAD, Walk
from cobaya_dali.tuning import Reading

# The residuals go into the likelihood's state, so that Cobaya's cache keeps them with its ln L.
_KEY = "cobaya_dali.squares"


class Reader:
    """It reads the likelihood `name`, and has taken `seconds` of its own for that."""

    def __init__(self, name: str, likelihood: Any) -> None:
        self.name, self._like, self._roots, self._walking = name, likelihood, Roots(), 0.0
        # The errors that the likelihood has been seen to raise without the tape too.
        self._own_errors: set[type] = set()
        text = getattr(likelihood, "external", None)
        self._tape = Tape((replace_optimizations(text),) if isinstance(text, str) else ())

    @property
    def seconds(self) -> float:
        return self._walking + self._tape.seconds

    def listening(self) -> AbstractContextManager[None]:
        return intercepted(self._like, self._reading)

    def _reading(self, calculate: Any, state: dict[str, Any], /, *given: Any, **params: Any) -> Any:
        tape = self._tape
        try:
            answer = tape.followed(calculate)(state, *given, **params)
            with suppress(Exception):  # its objects may be anything, and then they are not read
                state[_KEY] = self._squares(state.get("logp"))
            return answer
        except Exception as error:
            if type(error) in self._own_errors or tape.only == ():
                raise
            kind = type(error)
        finally:
            tape.clear()
        # Code can tell that it is being watched, as by counting the references to an array.
        self._own_errors.add(kind)
        answer = calculate(state, *given, **params)
        tape.only = ()
        return answer

    def record(self, chi2: float) -> Record:
        """Of the last evaluation, whose -2 ln L is `chi2`. It is empty if nothing was found."""
        squares, ln_det = (state_of(self._like) or {}).get(_KEY, ((), 0.0))
        if not len(squares):
            return {}
        lost = sum(self._roots.lost.values())
        return ({f"{self.name}/integrated": np.array(lost)} if lost else {}) | {
            f"{self.name}/squares": squares,
            f"{self.name}/rest": np.array(chi2 - squares @ squares),
            f"{self.name}/ln_det": np.array(ln_det),
        }

    @np.errstate(all="ignore")
    def _squares(self, logp: Any) -> tuple[Array, float]:
        """And the ln det of the covariance that their weights imply, as far as those show."""
        started, tape = time.perf_counter(), self._tape
        walk, found = Walk(tape), [(np.empty(0), 0.0)]
        groups = _grouped(tape, forms := walk.forms(tape.value(logp), np.array(-2.0)))
        for place, group in enumerate(groups):
            with suppress(*MISREAD):
                residuals = self._roots.residuals(group, place)
                if residuals is None and len(group) > 1:
                    residuals = self._roots.residuals(group[:1], (place, "alone"))
                found += [residuals] if residuals is not None else []
        squares, ln_det = np.concatenate([own for own, _ in found]), sum(own for _, own in found)
        if tape.only is None and len(squares):
            # From now on the model's own work runs at its own speed, or else it is not read at all.
            walk.note_sources([form.base for form in forms] if len(groups) < len(forms) else [])
            tape.only = _with_callers(tape, walk.codes)
            steps = sum(tape.counts[code] for code in tape.only)
            if steps > Reading.FREE_STEPS + Reading.STEPS_EACH * len(squares):
                tape.only, squares = (), squares[:0]
        self._walking += time.perf_counter() - started
        return squares if np.isfinite(squares).all() else np.empty(0), ln_det


def _grouped(tape: Tape, forms: Sequence[Form]) -> list[list[Form]]:
    """Each form, with any negative ones that are in the same vector.

    Those come from integrating linear parameters out, which leaves dᵀPd - bᵀA⁻¹b with b = Jᵀ P d.
    """
    groups = [[form] for form in forms if form.terms.sum() >= 0]
    for form in (form for form in forms if form.terms.sum() < 0):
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
