"""A surrogate file is data: whatever it holds, loading and serving it runs none of it."""

import ast
import json
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from scipy import stats
from support import SHIFT, rewritten

from cobaya_dali import DALIError, forecast, load
from cobaya_dali.core.expressions import regenerated

SAMPLES = Path(__file__).parent / "format_1"
TOUCH = "open('touched', 'w').close()"


@pytest.mark.parametrize(
    "source",
    [
        "lambda a, b: 0 if a + b < 0 else -np.inf",
        "lambda a, b, c=-2: stats.norm.logpdf(np.log(a), loc=c, scale=2 ** -1) + 10**b",
        "lambda a, b: max(a, b) ** 2 / min([a, 3]) % 5 if 0 < a <= b or not b else (-2) ** 3",
        "lambda a, b: np.array([a, np.hypot(a, b)])  # a remark",
        "lambda a, b, n=3: 10**10 * a**n + 2 ** (a > b) + np.power(10, n) + np.square(n) ** b",
    ],
)
def test_arithmetic_keeps_its_meaning(source):
    before, after = (eval(s, {"np": np, "stats": stats}) for s in (source, regenerated(source)))
    for a, b in np.random.default_rng(SHIFT).uniform(0.1, 2, size=(10, 2)):
        np.testing.assert_array_equal(after(a, b), before(a, b))


@pytest.mark.parametrize(
    "source",
    [
        "lambda a: __import__('os').getcwd()",
        "lambda a: np.load('file')",
        "lambda a: a.__class__",
        "lambda a, b=open('file'): a",
        "lambda a, print=0, abs=print: abs(1)",
        "lambda a, print=0, b=print: b",
        "lambda a, np=0: np.exp(a)",
        "lambda a, *, abs=0: a",
        "lambda a: a(1)",
        "lambda a: max(a, 1, key=abs)",
        "lambda a, b: np.exp(a, b)",
        "lambda a: [a for a in (1,)]",
        "lambda a: [a] * 10**12",
        "lambda a: 9**9**9**9",
        "lambda a: ((a > 0) + 8) ** ((a > 0) + 8) ** 9",
        "lambda a, n=9: n**n**n**n",
        "lambda a: np.power(10**30, 10**30)",
        "lambda a: np.array([10**30]) ** np.abs(10**30)",
        "lambda a: " + "np.square(" * 60 + "10**30" + ")" * 60,
        "lambda a: max([a], [a]) * 10**10",
        "import_module('mine').prior",
    ],
)
def test_anything_else_is_refused(source):
    assert regenerated(source) is None


def random_source(rng, depth):
    leaves = ["a", "b", "1", "2.5", "np.pi", "'text'", "spy", "np", "abs", "None", "__builtins__"]
    if depth == 0:
        return rng.choice(leaves[: 5 if rng.random() < 0.8 else None])
    forms = ["{} + {}", "({}) ** ({})", "-{}", "np.exp({})", "abs({})", "max({}, {})", "{} or {}"]
    forms += ["({} if {} < {} else 0)", "stats.norm.logpdf({}, loc={}, scale=1)", "[{}, {}]"]
    forms += ["spy({})", "({})({})", "({}).real", "({})[{}]", "(lambda: {})", "(c := {})", "f'{}'"]
    forms += ["max({}, {}, key=spy)", "np.exp(*{})", "np.exp({}).tofile({})", "{} @ {}"]
    form = rng.choice(forms[: 10 if rng.random() < 0.8 else None])
    return form.format(*(random_source(rng, rng.integers(depth)) for _ in range(3)))


@pytest.mark.slow
def test_random_sources_reach_nothing_but_numbers():
    rng, reached, accepted = np.random.default_rng(SHIFT), [], 0
    heads = ["a, b"] * 4 + ["a, b=2", "a, b=spy", "a, b, spy=0, abs=spy", "a, b, np=spy", "a, *b"]
    for _ in range(4000):
        if (safe := regenerated(f"lambda {rng.choice(heads)}: {random_source(rng, 4)}")) is None:
            continue
        accepted += 1
        assert regenerated(safe) == safe
        names = {node.id for node in ast.walk(ast.parse(safe)) if isinstance(node, ast.Name)}
        assert names <= {"a", "b", "np", "stats", "abs", "max"}
        with (
            suppress(ArithmeticError, TypeError, ValueError, IndexError),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            eval(safe, {"np": np, "stats": stats, "spy": reached.append})(0.5, 1.5)
    assert 500 < accepted < 3500 and not reached


def use_in_every_way(file):
    """Each use may be refused, with one of the two errors that carry a message for the user."""
    uses = [
        lambda: load(file).loglike(load(file).centre),
        lambda: forecast.errors(load(file)),
        lambda: get_model(
            {"likelihood": {"cobaya_dali.DALILikelihood": {"file": file}}}
        ).logposterior([1, 2]),
    ]
    for use in uses:
        with suppress(DALIError, LoggedError):
            use()


@pytest.mark.parametrize(
    "entry",
    [
        {"value": f"lambda a: {TOUCH}"},
        {"derived": f"lambda a: {TOUCH}"},
        {"value": "lambda a: a", "derived": f"lambda a: {TOUCH}"},
        {"value": 1.0, "derived": f"lambda a: {TOUCH}"},
        {"prior": [0, 1], "derived": f"lambda a: {TOUCH}"},
        {"value": {"value": f"lambda a: {TOUCH}"}},
        {"value": [f"lambda a: {TOUCH}"]},
    ],
)
def test_no_field_of_a_parameter_is_run(entry):
    def change(header, _):
        header["surrogate"]["params"]["c"] = entry
        header["surrogate"]["priors"] = {"uses_c": "lambda c: 0 * c"}

    rewritten(change)
    use_in_every_way("s.npz")
    assert not Path("touched").exists()


def chained(first, step, count=1):
    """Parameters v0, v1, ..., each the function `step` of the one before, and a prior on them."""
    params = {"v0": {"value": first}}
    for i in range(count):
        params[f"v{i + 1}"] = {"value": f"lambda v{i}: {step.format(v=f'v{i}')}", "derived": False}

    def change(header, _):
        header["surrogate"]["params"] |= params
        header["surrogate"]["priors"] = {"last": f"lambda v{count}: -np.array(v{count}[1]) ** 2"}

    return change


@pytest.mark.parametrize(
    "chain",
    [
        ("lambda a: [a, a]", "{v} * 10**10"),
        ("lambda a: (a, a)", "((1 > 0) + (1 > 0)) * {v}", 50),
        ("lambda a: [a, a]", "{v} + {v}", 50),
        ("lambda a: [a, a]", "np.array([{v}, {v}])", 50),
        ("lambda a: [a]", "np.array([{v}]) + np.array([{v}, {v}])", 30),
        ("lambda a: 9", "{v} ** {v}", 4),
        ("lambda a: 3 if a > 0 else a", "{v} * {v}", 50),
        ("lambda a: [9, a]", "[{v}[0] ** {v}[0]]", 4),
        (9, "{v} ** {v}", 4),
        ("lambda v1: v1", "{v}"),
    ],
)
def test_functions_that_feed_each_other_without_bound_are_refused(chain):
    rewritten(chained(*chain))
    with pytest.raises(DALIError, match="without bound"):
        load("s.npz")


def test_functions_that_rest_on_each_other_by_countless_paths_are_refused():
    names = ["a", "b", *(f"v{i}" for i in range(80))]
    params = {
        name: {"derived": f"lambda {one}, {other}: {one} + {other}"}
        for one, other, name in zip(names, names[1:], names[2:], strict=False)
    }
    rewritten(lambda header, _: header["surrogate"]["params"].update(params))
    with pytest.raises(DALIError, match="without bound"):
        load("s.npz")


@pytest.mark.parametrize(
    ("chain", "second"),
    [
        (("lambda a, b: np.array([a, b])", "{v} * 2 + {v} ** 2 / 10**10", 3), 16),
        (("lambda a, b: [a, b]", "[{v}[1], 3 * {v}[0]]", 5), 27),
        (("lambda a: [a]", "2 * {v} + {v}", 2), 1),
    ],
)
def test_ordinary_vectors_pass_through_several_parameters(chain, second):
    rewritten(chained(*chain))
    model = get_model({"likelihood": {"cobaya_dali.DALILikelihood": {"file": "s.npz"}}})
    assert model.logpriors([1, 2])[1] == pytest.approx(-(second**2))


def test_a_distribution_is_no_way_to_call_other_functions():
    rewritten(
        lambda header, _: header["surrogate"]["params"]["a"].update({"prior": {"dist": "test"}})
    )
    with pytest.raises(DALIError, match="`prior` of 'a'"):
        load("s.npz")


def places(tree):
    for key, item in tree.items() if isinstance(tree, dict) else enumerate(tree):
        yield tree, key
        if isinstance(item, dict | list) and key != "provenance":
            yield from places(item)


@pytest.mark.parametrize("name", ["paper", "resummed", "ramp", "theory"])
def test_a_file_that_is_changed_at_random_opens_or_is_refused(name):
    rng, original, refused = np.random.default_rng(SHIFT), (SAMPLES / f"{name}.npz").read_bytes(), 0
    junk = [None, -1, 10**9, 0.5, "x", f"lambda a: {TOUCH}", [], {}, {"$array": "header"}]
    junk += [{"$type": "Affine"}, {"$type": "eval"}, {"$array": "draws"}, [[1]], True]
    for turn in range(150):
        if turn % 2:
            raw = np.frombuffer(original, np.uint8).copy()
            near_ends = rng.integers(-2000, 200, size=3) % len(raw)
            raw[near_ends] = rng.integers(256, size=3)
            Path("s.npz").write_bytes(raw.tobytes())
        else:
            arrays = dict(np.load(SAMPLES / f"{name}.npz"))
            header = json.loads(arrays["header"].tobytes())
            owner, key = (found := list(places(header)))[rng.integers(len(found))]
            owner[key] = junk[rng.integers(len(junk))]
            arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
            np.savez("s.npz", **arrays)
        try:
            surrogate = load("s.npz")
        except DALIError:
            refused += 1
        else:
            assert surrogate.verdict in repr(surrogate) and str(surrogate.assessment)
    assert refused > 50 and not Path("touched").exists()
