"""From a value on a tape, backwards through its sums and products, to the quadratic forms in it.

The walk carries the weight with which each number enters the value, as reverse-mode
differentiation does. It stops at anything that is not linear, such as the logarithm of a Student-t
or of a mixture; all that it does not find is the rest.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from heapq import heappop, heappush
from types import CodeType

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.reading.forms import Form, Linear, ln_det_of
from cobaya_dali.reading.functions import (
    diagonal,
    of_length,
    of_logpdf,
    of_variance,
    onto,
    uniform,
    weighted,
)
from cobaya_dali.reading.linear import are_same, array_of, common_source, is_vector
from cobaya_dali.reading.tape import Step, Tape, Value
from cobaya_dali.tuning import Reading

# A value, and the weights of its numbers.
Weighted = tuple[Value, Array]
# What the likelihood's own objects may raise when they are taken for arrays that they are not.
MISREAD = (TypeError, ValueError, LookupError, AttributeError, ArithmeticError, RecursionError)
_DIFFERENCES, _SUMS = ("add", "sub"), ("sum", "nansum", "mean")
_LENGTHS = ("abs", "norm", "hypot", "sqrt", "pow", "std", "mahalanobis", "same")


class Walk:
    """One walk over `tape`. `codes` are those of the functions in which it has found something."""

    def __init__(self, tape: Tape) -> None:
        self._tape, self._left = tape, Reading.VISITS * (tape.counts.total() + 1)
        self.codes: set[CodeType | None] = set()
        # The steps under which there is no form.
        self._barren: set[int] = set()

    def forms(self, value: Value, weights: Array) -> list[Form]:
        """Those of sum(`weights` × `value`). The last step goes first, so each is visited once."""
        waiting: dict[int, tuple[Array, frozenset[CodeType | None]]] = {}
        found, order, visited = list[Form](), list[int](), set[int]()

        def add(value: Value, weights: Array, codes: frozenset[CodeType | None]) -> None:
            if isinstance(value.it, list | tuple):
                rows = np.broadcast_to(weights, (len(value.it), *weights.shape[1:]))
                for item, row in zip(value.it, rows, strict=True):
                    add(self._tape.value(item), np.asarray(row), codes)
            elif (step := self._tape.step(value)) and value.number not in self._barren:
                shape = np.shape(step.result)
                weights = weights.reshape(shape if weights.size > 1 else ())
                if value.number not in waiting:
                    heappush(order, -value.number)
                before, others = waiting.get(value.number, (0.0, codes))
                waiting[value.number] = np.broadcast_to(before + weights, shape), codes | others

        add(value, weights, frozenset())
        while order and self._left > 0:
            visited.add(number := -heappop(order))
            (weights, codes), step = waiting.pop(number), self._tape.step(Value(None, number))
            assert step is not None
            codes, self._left = codes | {step.code}, self._left - 1
            with suppress(*MISREAD):
                for part in (parts := list(_linear_parts(step, weights))):
                    add(*part, codes)
                if not parts and (
                    own := self._quadratic(Value(step.result, number), step, weights)
                ):
                    found += own[::-1]
                    self.codes |= codes
        self._barren |= set() if found else visited
        return found[::-1]

    def _quadratic(self, value: Value, step: Step, weights: Array) -> list[Form]:
        name, operands = step.name, step.operands
        if name == "logpdf":
            return of_logpdf(step, weights)
        if name == "var":
            return of_variance(step, weights)
        if name in ("mul", "truediv", "pow", "square"):
            terms = weighted(weights, array_of(value))
            weights = np.broadcast_to(weights, terms.shape)
            return self._product([value], weights, terms, operands if name == "mul" else ())
        if np.size(value.it) != 1:
            return []
        weight, total = weights.item(), np.ravel(weights * array_of(value))
        if name == "multi_dot":
            operands = [self._tape.value(it) for it in operands[0].it]
        elif name == "einsum":
            operands = operands[1:]
        elif name == "chi_squared":
            operands = [operands[-1], operands[-2], operands[-1]]
        elif name != "matmul":
            return []
        if len(operands) == 3 and not is_vector(operands[1]):
            one, matrix, other = operands
            left, right = uniform(weight, one), Linear("times", array_of(matrix))
            return [Form(one, (left,), (right,), total)] if are_same(one, other) else []
        flat = [Value(array_of(one).ravel(), one.number) for one in operands]
        terms = weight * np.prod([one.it for one in flat], axis=0)
        return self._product(flat, np.full(terms.shape, weight), terms, operands)

    def _product(
        self, parts: Sequence[Value], weights: Array, terms: Array, pair: Sequence[Value]
    ) -> list[Form]:
        """The forms in the product of `parts`, which with the `weights` makes the `terms`.

        It is a square, or the scalar product of a linear `pair`, or a factor on further forms.
        """
        factors = self._factors(parts)
        squared = [v for v, power in factors if power == 2]
        whole = [v for v in squared if np.size(v.it) == terms.size]
        if whole and terms.size > 1:
            return self._square(whole, terms)
        # A pair goes first, since any squares below its factors are the model's own.
        is_pair = len(pair) == 2 and all(is_vector(v) and np.size(v.it) == terms.size for v in pair)
        if source := is_pair and not whole and common_source(self._tape, *pair):
            self.note_sources(pair)
            base, left, right = source
            return [Form(base, (*left, Linear("scale", weights.ravel())), right, terms.ravel())]
        for own in (v for v, power in factors if power == 1 and self._tape.step(v)):
            inner = weights.reshape(terms.shape)
            for factor, power in ((array_of(v), p) for v, p in factors if v is not own):
                inner = (
                    inner
                    * (factor.reshape(terms.shape) if factor.size == terms.size else factor)
                    ** power
                )
            if found := self.forms(own, onto(inner, np.shape(own.it))):
                return found
        return self._square(whole, terms) if whole else []

    def _factors(self, parts: Sequence[Value]) -> list[tuple[Value, int]]:
        """The product of `parts` as distinct values, each with its power."""
        found, waiting = list[tuple[Value, int]](), [(part, 1) for part in parts]
        while waiting:
            value, power = waiting.pop()
            twin = next((i for i, (v, _) in enumerate(waiting) if self._are_twins(v, value)), None)
            if twin is not None:
                waiting.append((value, power + waiting.pop(twin)[1]))
            elif (
                power == 1
                and len(found) < Reading.MOST_FACTORS
                and (step := self._tape.step(value))
            ):
                if inner := _factors_of(step):
                    self.codes.add(step.code)
                    waiting, found = [*found, *waiting, *inner], []
                else:
                    found.append((value, power))
            else:
                found.append((value, power))
        return found

    def _are_twins(self, one: Value, other: Value) -> bool:
        """Two scalars may be equal by chance, so they must also have been made alike."""
        if one.it is other.it:
            return True
        if np.shape(one.it) != np.shape(other.it) or not are_same(one, other):
            return False
        ours, theirs = self._tape.step(one), self._tape.step(other)
        if np.size(one.it) > 1 or not (ours and theirs):
            return np.size(one.it) > 1
        return ours.name == theirs.name and all(map(are_same, ours.operands, theirs.operands))

    def _square(self, squared: Sequence[Value], terms: Array) -> list[Form]:
        """The residuals have the signs of the `squared` factors, and so pass smoothly through 0."""
        base = squared[0]
        if len(squared) > 1:
            base = Value(np.prod([array_of(one).ravel() for one in squared], axis=0))
        every = self._factors([base])
        factors = [v for v, power in every if power == 1 and np.size(v.it) == terms.size]
        # Beside a factor with signs, a length is a weight. Otherwise it hides the true residuals.
        for length in factors:
            if (step := self._tape.step(length)) and step.name in _LENGTHS:
                with suppress(*MISREAD):
                    squares = array_of(length) ** 2
                    forms = self._under(step, _ratio(terms.reshape(squares.shape), squares))
                    is_whole = np.isclose(sum(form.terms.sum() for form in forms), terms.sum())
                    if forms and is_whole and not any((array_of(v) < 0).any() for v in factors):
                        return forms
        errors = (array_of(value) for value, power in every if power < 0)
        ln_det = sum(ln_det_of(own) * terms.size / own.size for own in errors)
        form = diagonal(base, _ratio(terms.ravel(), array_of(base).ravel() ** 2))
        return [replace(form, ln_det=ln_det)]

    def _under(self, step: Step, weights: Array) -> list[Form]:
        """The forms in the weighted square of a length, such as a norm or an r.m.s."""
        name, (first, *others) = step.name, step.operands
        self.codes.add(step.code)
        if name == "sqrt" or (name == "pow" and np.array_equal(others[0].it, 0.5)):
            return self.forms(first, weights)
        if name == "same":
            inner = self._tape.step(first)
            return self._under(inner, weights.reshape(np.shape(first.it))) if inner else []
        return of_length(step, weights)

    def note_sources(self, values: Sequence[Value]) -> None:
        """Any of the last steps that led to `values` may be a link between them."""
        steps = [step for value in values if (step := self._tape.step(value))]
        for step in steps:
            self.codes.add(step.code)
            if len(steps) < Reading.MOST_SOURCES:
                steps += filter(None, map(self._tape.step, step.operands))


def _factors_of(step: Step) -> list[tuple[Value, int]]:
    name, operands = step.name, step.operands
    if name == "square" or (name == "pow" and np.ndim(operands[1].it) == 0 and operands[1].it == 2):
        return [(operands[0], 2)]
    if name == "neg":
        return [(operands[0], 1), (Value(-1.0), 1)]
    if name in ("mul", "truediv"):
        return [(operands[0], 1), (operands[1], 1 if name == "mul" else -1)]
    return []


def _linear_parts(step: Step, weights: Array) -> Iterator[Weighted]:
    """If the result is a sum or a selection of its operands' numbers: those, with their weights."""
    name, operands, shape = step.name, step.operands, np.shape(step.result)
    if name not in (*_DIFFERENCES, *_SUMS, "neg", "where", "same", "T", "index", "join"):
        return
    weights, first = np.broadcast_to(weights, shape), operands[0]
    if name in _DIFFERENCES:
        for value, sign in zip(operands, (1, 1 if name == "add" else -1), strict=False):
            yield value, onto(sign * weights, np.shape(value.it))
    elif name == "neg":
        yield first, -weights
    elif name == "where":
        chosen = np.asarray(first.it, dtype=bool)
        for value, mask in zip(operands[1:], (chosen, ~chosen), strict=True):
            yield value, onto(weights * mask, np.shape(value.it))
    elif name in ("same", "T"):
        yield first, weights.T if name == "T" else weights.reshape(np.shape(first.it))
    elif name == "index":
        spread = np.zeros(first.it.shape)
        np.add.at(spread, operands[1].it, weights)
        yield first, spread
    elif name == "join":
        # Parts of any lengths are listed, so they can share one weight and no more.
        if (weights == weights.flat[0]).all():
            yield from ((part, np.asarray(weights.flat[0])) for part in operands[:2])
    elif (weights == weights.flat[0]).all():
        count = np.size(first.it) / weights.size if name == "mean" else 1
        is_listed = isinstance(first.it, list | tuple)
        shares = np.full(() if is_listed else np.shape(first.it), weights.flat[0] / count)
        shares = shares * ~np.isnan(first.it) if name == "nansum" else shares
        yield first, shares * step.keywords.get("where", True)


def _ratio(terms: Array, squares: Array) -> Array:
    return np.divide(terms, squares, out=np.zeros(terms.shape), where=(terms != 0) & (squares != 0))
