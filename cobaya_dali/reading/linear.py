"""Which vectors on a tape are linear maps of which others."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.reading.forms import Chain, Linear
from cobaya_dali.reading.tape import Step, Tape, Value
from cobaya_dali.tuning import Reading


def array_of(value: Value) -> Array:
    if np.iscomplexobj(value.it):
        raise TypeError("it is complex")
    return np.asarray(value.it.filled(0) if np.ma.isMA(value.it) else value.it, dtype=float)


def is_vector(value: Value) -> bool:
    """A row or a column counts too."""
    shape = np.shape(value.it)
    return len(shape) > 0 and max(shape) == np.size(value.it)


def are_same(one: Value, other: Value) -> bool:
    """By their numbers, since a difference is often written out twice."""
    return one.it is other.it or np.array_equal(np.ravel(one.it), np.ravel(other.it))


def common_source(tape: Tape, one: Value, other: Value) -> tuple[Value, Chain, Chain] | None:
    """The nearest vector of which both are linear maps, and those two maps."""
    ours, theirs = (list(islice(_sources(tape, v), Reading.MOST_SOURCES)) for v in (one, other))
    pairs = [(base, left, right) for base, left in ours for v, right in theirs if are_same(base, v)]
    return min(pairs, key=lambda pair: len(pair[1]) + len(pair[2]), default=None)


def _sources(tape: Tape, vector: Value) -> Iterator[tuple[Value, Chain]]:
    """Breadth first: `vector` itself, what it was made of, and so on."""
    found: list[tuple[Value, Chain]] = [(vector, ())]
    for value, chain in found:
        yield value, chain
        if step := tape.step(value):
            found += [(v, (*maps, *chain)) for v, maps in _made_of(step) if is_vector(v)]


def _made_of(step: Step) -> Iterator[tuple[Value, Chain]]:
    name, operands, size = step.name, step.operands, np.size(step.result)
    if name == "index":
        places = np.arange(operands[0].it.size).reshape(operands[0].it.shape)[operands[1].it]
        name = "same" if np.array_equal(np.ravel(places), np.arange(operands[0].it.size)) else name
    if name in ("same", "T") and not isinstance(operands[0].it, list | tuple):
        yield operands[0], ()
    elif name == "neg":
        yield operands[0], (Linear("scale", np.full(size, -1.0)),)
    elif name in ("mul", "truediv"):
        for own, other in (operands[:2], operands[1::-1])[: 1 + (name == "mul")]:
            if np.size(own.it) == size:
                factors = np.broadcast_to(array_of(other), np.shape(step.result)).ravel()
                yield own, (Linear("scale", factors if name == "mul" else 1 / factors),)
    elif name == "matmul":
        left, right = operands[:2]
        if np.ndim(left.it) == 2 and is_vector(right):
            yield right, (Linear("times", array_of(left)),)
        if np.ndim(right.it) == 2 and is_vector(left):
            yield left, (Linear("times", array_of(right).T),)
        for own, other in ((left, right), (right, left)) if size == 1 else ():
            if np.ndim(other.it) == 1:
                yield own, (Linear("times", array_of(other)[None]),)
    elif name == "sum" and size == 1 and not (step.keywords or isinstance(operands[0].it, list)):
        yield operands[0], (Linear("times", np.ones((1, np.size(operands[0].it)))),)
    elif name in ("solve", "cho_solve", "solve_triangular") and len(operands) == 2:
        yield operands[1], (_solver(name, operands[0].it, step.keywords),)


def _solver(name: str, matrix: Any, keywords: Any) -> Linear:
    if name == "cho_solve":
        return Linear("cholesky", np.asarray(matrix[0], dtype=float), bool(matrix[1]))
    array, lower = np.asarray(matrix, dtype=float), bool(keywords.get("lower"))
    if name == "solve":
        return Linear("solve", array)
    is_turned = keywords.get("trans", 0) not in (0, "N")
    return Linear("triangle", array.T if is_turned else array, lower != is_turned)
