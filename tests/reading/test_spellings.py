"""Likelihoods as people write them, against the χ² that they stand for."""

import functools
import linecache
import math
import tracemalloc

import numpy as np
import pytest
from cobaya.model import get_model
from scipy import linalg, special, stats
from scipy.spatial import distance

from cobaya_dali.evaluate.caller import Caller

X = np.linspace(0, 1, 12)
RNG = np.random.default_rng(0)
S = 0.1 + 0.1 * X
DATA = np.exp(-2 * X) + S * RNG.normal(size=12)
COUNTS = RNG.poisson(20 * np.exp(-2 * X))
C = np.outer(S, S) * np.exp(-5 * np.abs(X[:, None] - X))
P, L, FACTOR = np.linalg.inv(C), np.linalg.cholesky(C), linalg.cho_factor(C)
TEMPLATES = np.array([X, X**2]).T
FROZEN = stats.multivariate_normal(DATA, C)
# The covariance that is left when the templates' amplitudes, of unit prior, are integrated out.
WIDER = {"diagonal": np.diag(S**2) + TEMPLATES @ TEMPLATES.T, "dense": C + TEMPLATES @ TEMPLATES.T}


def model(a, b):
    """With squares of its own, which are no part of χ²."""
    decay = np.interp(X, X, np.exp(-b * X / 2))
    return a * decay**2


def d(a, b):
    return model(a, b) - DATA


def twice(a, b):
    offset = d(a, b)
    return -0.5 * offset.dot(P.dot(offset))


def triangular(a, b):
    z = linalg.solve_triangular(L, d(a, b), lower=True)
    return -np.dot(z, z) / 2


def loop(a, b):
    chi2 = 0
    for x, y, sigma in zip(X.tolist(), DATA.tolist(), S.tolist(), strict=True):
        chi2 += ((a * math.exp(-b * x) - y) / sigma) ** 2
    return -chi2 / 2


def in_place(a, b):
    r = model(a, b)
    r -= DATA
    r /= S
    r *= r
    return float(r.sum()) * -0.5


def with_out(a, b):
    buffer = np.empty(12)
    np.subtract(model(a, b), DATA, out=buffer)
    np.divide(buffer, S, out=buffer)
    return -np.square(buffer, out=buffer).sum() / 2


def columns(a, b):
    column = d(a, b).reshape(-1, 1)
    return -0.5 * (column.T @ P @ column)[0, 0]


def marginal(a, b):
    r, g = d(a, b) / S, TEMPLATES / S[:, None]
    matrix, pull = np.eye(2) + g.T @ g, g.T @ r
    return -(r @ r - pull @ np.linalg.solve(matrix, pull) + np.linalg.slogdet(matrix)[1]) / 2


def dense_marginal(a, b):
    offset = d(a, b)
    f2, f1 = TEMPLATES.T @ P @ TEMPLATES + np.eye(2), TEMPLATES.T @ P @ offset
    return -0.5 * (offset @ P @ offset - f1 @ np.linalg.inv(f2) @ f1)


def free_offset(a, b):
    r = d(a, b)
    first, second, third = np.sum(r**2 / S**2), np.sum(r / S**2), np.sum(1 / S**2) + 1
    return -(first - second**2 / third) / 2


def buffered(a, b):
    buffer, total = np.empty(4), 0
    for block in np.split(d(a, b) / S, 3):
        buffer[:] = block
        total += buffer @ buffer
    return -total / 2


def padded(a, b):
    return np.append(d(a, b) / S, a)


class Base:
    def __chi2(self, offset):
        return np.square(offset / S).sum()

    def chi2(self, offset):
        return self.__chi2(offset)


class Callable(Base):
    def chi2(self, offset):
        return super().chi2(offset)

    def __call__(self, a, b):
        return -self.chi2(d(a, b)) / 2


def halved(function):
    @functools.wraps(function)
    def wrapper(*arguments):
        return function(*arguments) / 2

    return wrapper


@halved
def scaled(sign, a, b):
    return sign * np.linalg.norm(d(a, b) / S) ** 2


OBJECT, PARTIAL = Callable(), functools.partial(scaled, -1)
DIAGONAL = {
    "whitened": lambda a, b: -0.5 * np.sum((d(a, b) / S) ** 2),
    "ratio of squares": lambda a, b: -0.5 * np.sum(d(a, b) ** 2 / S**2),
    "norm.logpdf": lambda a, b: stats.norm.logpdf(DATA, model(a, b), S).sum(),
    "frozen norm": lambda a, b: sum(stats.norm(loc=model(a, b), scale=S).logpdf(DATA)),
    "loop": loop,
    "generator": lambda a, b: -sum(r * r for r in d(a, b) / S) / 2,
    "list": lambda a, b: np.sum([-0.5 * r**2 / s**2 for r, s in zip(d(a, b), S, strict=True)]),
    "weights": lambda a, b: -0.5 * np.dot(d(a, b) * d(a, b), 1 / S**2),
    "between": lambda a, b: -0.5 * (d(a, b) * S**-2 * d(a, b)).sum(),
    "in place": in_place,
    "out": with_out,
    "mean": lambda a, b: -6 * np.mean(np.power(np.abs(d(a, b)) / S, 2)),
    "complex": lambda a, b: -0.25 * np.sum(np.abs((1 + 1j) * d(a, b) / S) ** 2),
    "normalised": lambda a, b: -0.5 * np.sum((d(a, b) / S) ** 2 + np.log(2 * np.pi * S**2)),
    "buffer": buffered,
    "where": lambda a, b: -np.sum(padded(a, b) ** 2, where=np.arange(13) < 12) / 2,
    "masked": lambda a, b: -np.sum(np.ma.array(padded(a, b), mask=np.arange(13) == 12) ** 2) / 2,
    "nansum": lambda a, b: -np.nansum(np.append(d(a, b) / S, np.nan) ** 2) / 2,
    "r.m.s.": lambda a, b: -6 * (np.sqrt(np.mean((3 * d(a, b) / S) ** 2)) / 3) ** 2,
    "root": lambda a, b: -0.5 * float(np.sum((d(a, b) / S) ** 2) ** 0.5) ** 2,
    "hypot": lambda a, b: -np.sum((np.hypot(*np.split(2 * d(a, b) / S, 2)) / 2) ** 2) / 2,
    "rows": lambda a, b: -np.sum(np.linalg.norm((d(a, b) / S).reshape(4, 3), axis=1) ** 2) / 2,
    "a root as weight": lambda a, b: -np.sum((d(a, b) * np.sqrt((1 / S) ** 2)) ** 2) / 2,
    "object": lambda a, b: OBJECT(a, b),
    "partial": lambda a, b: PARTIAL(a, b),
    "string": f"lambda a, b: -np.sum(((a * np.exp(-b * np.array({X.tolist()})) - "
    f"np.array({DATA.tolist()})) / np.array({S.tolist()})) ** 2) / 2",
}
DENSE = {
    "matmul": lambda a, b: -0.5 * d(a, b) @ P @ d(a, b),
    "dot": twice,
    "solve": lambda a, b: -0.5 * d(a, b) @ np.linalg.solve(C, d(a, b)),
    "cho_solve": lambda a, b: -d(a, b) @ linalg.cho_solve(FACTOR, d(a, b)) / 2,
    "einsum": lambda a, b: -0.5 * np.einsum("i,ij,j", d(a, b), P, d(a, b)),
    "multi_dot": lambda a, b: -0.5 * np.linalg.multi_dot([d(a, b), P, d(a, b)]),
    "elementwise": lambda a, b: -0.5 * np.sum(d(a, b) * (P @ d(a, b))),
    "solve_triangular": triangular,
    "columns": columns,
    "mahalanobis": lambda a, b: -0.5 * distance.mahalanobis(DATA, model(a, b), P) ** 2,
    "multivariate_normal": lambda a, b: stats.multivariate_normal.logpdf(DATA, model(a, b), C),
    "frozen multivariate": lambda a, b: FROZEN.logpdf(model(a, b)),
}
CASES = {
    **{name: (function, np.diag(S**2)) for name, function in DIAGONAL.items()},
    **{name: (function, C) for name, function in DENSE.items()},
    "marginal": (marginal, WIDER["diagonal"]),
    "free offset": (free_offset, np.diag(S**2) + 1),
    "dense marginal": (dense_marginal, WIDER["dense"]),
}
NOT_GAUSSIAN = {
    "student": lambda a, b: -7.5 * np.log(1 + np.sum((d(a, b) / S) ** 2) / 3),
    "each a student": lambda a, b: stats.t.logpdf(d(a, b) / S, 3).sum(),
    "poisson": lambda a, b: np.sum(COUNTS * (np.log(a) - b * X) - 20 * a * np.exp(-b * X)),
    "mixture": lambda a, b: special.logsumexp(
        [-0.5 * (d(a, b) / S) ** 2, -3 - 0.02 * (d(a, b) / S) ** 2], axis=0
    ).sum(),
    "laplace": lambda a, b: -np.abs(d(a, b) / S).sum(),
}
POINTS = np.array([[1, 2], [1.2, 2.5], [0.7, 1.0], [1, 2]], dtype=float)


def caller_of(function):
    params = {"a": {"prior": [0, 3]}, "b": {"prior": [0, 8]}}
    return Caller(get_model({"likelihood": {"like": function}, "params": params}), False, read=True)


@pytest.mark.parametrize("name", CASES)
def test_the_squares_are_smooth_and_add_up_to_chi2(name):
    function, covariance = CASES[name]
    caller, plain = caller_of(function), caller_of(function).model
    records = [caller.call(point, False) for point in POINTS]
    assert [r["loglikes"][0] for r in records] == [plain.loglike(x)[0] for x in POINTS]
    # Scalar products between points show that no sign has been lost.
    squares, offsets = (
        np.array(rows) for rows in ([r["like/squares"] for r in records], [d(*x) for x in POINTS])
    )
    expected = offsets @ np.linalg.solve(covariance, offsets.T)
    np.testing.assert_allclose(squares @ squares.T, expected, atol=1e-8)
    assert np.ptp([record["like/rest"] for record in records]) < 1e-8


@pytest.mark.parametrize("name", NOT_GAUSSIAN)
def test_nothing_is_found_in_what_is_no_gaussian(name):
    record = caller_of(NOT_GAUSSIAN[name]).call(POINTS[0], True)
    assert "like/squares" not in record and np.isfinite(record["loglikes"]).all()


def test_a_scale_outside_the_sum_enters_the_residuals():
    caller = caller_of(lambda a, b: -0.5 * np.sum((DATA - a) ** 2) / b**2 - 12 * np.log(b))
    for a, b in POINTS:
        record = caller.call(np.array([a, b]), False)
        np.testing.assert_allclose(record["like/squares"], (DATA - a) / b)
        assert record["like/rest"] == pytest.approx(24 * np.log(b))


@pytest.mark.parametrize(
    "function",
    [lambda a, b: -6 * np.var(d(a, b)), lambda a, b: -5.5 * d(a, b).std(ddof=1) ** 2],
)
def test_a_variance_gives_the_offsets_from_the_mean(function):
    record, offsets = caller_of(function).call(POINTS[0], True), d(*POINTS[0])
    np.testing.assert_allclose(record["like/squares"], offsets - offsets.mean())


def test_nothing_stays_patched():
    kept = []

    def loglike(a, b):
        kept.append(lambda: a * b)
        return twice(a, b)

    codes, caller = (loglike.__code__, twice.__code__), caller_of(loglike)
    like, names = caller.model.likelihood["like"], set(globals())
    assert "like/squares" in caller.call(POINTS[0], True)
    loglike(1, 2)
    assert codes == (loglike.__code__, twice.__code__) and names == set(globals())
    assert "calculate" not in vars(like) and kept[0].__code__ is kept[1].__code__


SOURCE = "import numpy as np\ndef loglike(a, b):\n    return -np.sum(np.array([a, b]) ** 2)\n"


def test_a_function_whose_file_has_changed_runs_as_it_was_loaded(tmp_path):
    (file := tmp_path / "edited.py").write_text(SOURCE.replace("** 2", "** 2 / 7"))
    exec(compile(SOURCE, str(file), "exec"), scope := {"__name__": "edited"})
    record = caller_of(scope["loglike"]).call(POINTS[0], True)
    assert record["loglikes"] == [-5] and "like/squares" not in record


def test_a_function_from_a_notebook_is_read(monkeypatch):
    cell, scope = SOURCE.partition("\n")[2], {"np": np, "__name__": "__main__"}
    monkeypatch.setitem(linecache.cache, "<cell-1>", (0, None, cell.splitlines(True), "<cell-1>"))
    exec(compile(cell, "<cell-1>", "exec"), scope)
    squares = caller_of(scope["loglike"]).call(POINTS[0], True)["like/squares"]
    np.testing.assert_allclose(squares, np.sqrt(2) * POINTS[0])


def reused_term(a, b):
    def powers():
        power = np.ones(12)
        for _ in range(4):
            yield power
            power *= X

    return -np.sum((a * sum(powers()) - b) ** 2)


def resized(a, b):
    r = a * X
    r.resize(16)
    return -b * (r @ r)


class Static:
    @staticmethod
    def __call__(a, b):
        return -(a**2) - b**2


def recurrence(a, b):
    rate = a * np.ones(12)
    for _ in range(40):
        rate = rate - b * rate * X / 40
    return -0.5 * np.sum((d(a, b) / S) ** 2) + np.sum(3 * np.log(rate) - rate)


def long_loop(a, b):
    for _ in range(3000):
        a = a - b * a / 3000
    return -0.5 * np.sum((a * X) ** 2)


@pytest.mark.parametrize(
    ("function", "is_read"),
    [
        (reused_term, True),
        (resized, False),
        (lambda a, b: Static()(a, b), False),
        (recurrence, True),
        (long_loop, False),
    ],
)
def test_awkward_code_keeps_its_value(function, is_read):
    caller = caller_of(function)
    for point in POINTS[:2]:
        record = caller.call(point, False)
        assert record["loglikes"][0] == function(*point) and ("like/squares" in record) == is_read


def test_a_likelihood_is_itself_while_it_runs():
    """It may pickle itself, for processes of its own."""
    caller = caller_of(lambda a, b, _self: -(a**2) - b**2 - ("calculate" in vars(_self)))
    assert caller.call(POINTS[0], True)["loglikes"] == [-5]


def test_a_tape_holds_a_bounded_memory(monkeypatch):
    monkeypatch.setattr("cobaya_dali.tuning.Reading.MOST_BYTES", 2_000_000)
    grid = np.ones(50_000)
    caller = caller_of(lambda a, b: -(sum([np.mean(np.hypot(grid, a)) for _ in range(100)]) ** 2))
    tracemalloc.start()
    caller.call(POINTS[0], True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15_000_000
