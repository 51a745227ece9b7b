"""The manual's examples, the example inputs, and the direction of imports."""

import ast
import re
import shlex
from pathlib import Path

import cobaya
import pytest
from support import EXAMPLES, ROOT, needs_data, run_here

from cobaya_dali.verdict.issues import Code
from cobaya_dali.verdict.words import WORDS

# Each may import only from those before it.
LAYERS = ["files", "core", "posterior", "verdict", "model", "likelihoods", "reading", "theories"]
LAYERS += ["options"]
LAYERS += ["evaluate", "fit", "optimize", "loop", "active", "taylor", "mocks", "results", "run"]
LAYERS += ["building", "plugins", "forecast", "validate"]
ENGINE = ["posterior", "verdict", *LAYERS[LAYERS.index("evaluate") : LAYERS.index("plugins")]]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", ["tutorial", "recipes", "pipeline", "forecasts", "surrogate"])
def test_the_manual_runs(page):
    blocks = re.findall(
        r"```(\w+)\n(.*?)```", (ROOT / "docs" / f"{page}.md").read_text("utf-8"), re.S
    )
    assert blocks
    for language, text in blocks:
        if language == "yaml" and text.startswith("# "):
            Path(text.split()[1]).write_text(text)
        elif language == "python":
            Path("example.py").write_text(text)
            run_here("python", "example.py")
        elif language == "sh":
            for line in text.splitlines():
                run_here(*shlex.split(line))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")(?!http)([^)"]+)', page.read_text("utf-8")):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], link


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "ring",
        "box",
        "cmb_forecast",
        "cmb_foregrounds",
        "full_shape",
        "plain_function",
        *(
            pytest.param(name, marks=needs_data)
            for name in ("desi_union3", "planck", "planck_desi_w0wa")
        ),
    ],
)
def test_an_example_starts(name, monkeypatch):
    if name not in ("ring", "box", "plain_function"):
        pytest.importorskip("camb", reason="needs CAMB")
    Path("yaml_examples").symlink_to(EXAMPLES)
    monkeypatch.syspath_prepend(Path.cwd())
    sampler = cobaya.run(f"yaml_examples/{name}.yaml", test=True)[1]
    assert type(sampler).__name__ == "DALISampler"


@pytest.mark.slow
def test_a_saved_theory_example_runs_after_its_maker():
    pytest.importorskip("camb", reason="needs CAMB")
    Path("yaml_examples").symlink_to(EXAMPLES)
    quick = {"sampler": {"cobaya_dali.DALISampler": {"ess": 2000}}}
    surrogate = cobaya.run("yaml_examples/non_gaussian.yaml", override=quick)[1].products()[
        "surrogate"
    ]
    assert surrogate.verdict == "reliable" and surrogate.n_calls <= 300
    sampler = cobaya.run(
        "yaml_examples/reuse_theory.yaml", override={"sampler": {"mcmc": {"max_samples": 300}}}
    )[1]
    assert len(sampler.samples()) == 300


def trees_of(layer):
    place = ROOT / "cobaya_dali" / layer
    files = place.glob("*.py") if place.is_dir() else [place.with_suffix(".py")]
    return {file.name: ast.parse(file.read_text("utf-8")) for file in files}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    imported = {
        node.module.split(".")[1]
        for tree in trees_of(layer).values()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("cobaya_dali.")
    }
    assert imported and not imported & {*LAYERS[LAYERS.index(layer) + 1 :], "cli"}


@pytest.mark.parametrize("layer", ENGINE)
def test_no_object_of_the_engine_writes_anothers_state(layer):
    """But a method may finish a copy that it has just made of its own object."""
    written = {
        (name, ast.unparse(node))
        for name, tree in trees_of(layer).items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if ast.unparse(node.value) not in ("self", "part", "moved")
    }
    assert not written


def test_each_tuned_number_has_a_reason_and_a_use():
    lines = (ROOT / "cobaya_dali" / "tuning.py").read_text("utf-8").splitlines()
    source = "".join(file.read_text("utf-8") for file in (ROOT / "cobaya_dali").rglob("*.py"))
    used = set(re.findall(r"\b[A-Z]\w+\.[A-Z_0-9]+\b", source))
    for group in trees_of("tuning")["tuning.py"].body:
        for entry in (e for e in getattr(group, "body", ()) if isinstance(e, ast.Assign)):
            assert re.match(r"\s+# (?!---)", lines[entry.lineno - 2]), lines[entry.lineno - 1]
            for name in re.findall(r"\w+", ast.unparse(entry.targets[0])):
                assert f"{group.name}.{name}" in used


def test_each_issue_has_words_and_a_row_in_the_manual():
    rows = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "warnings.md").read_text("utf-8"), re.M)
    assert set(rows) == set(Code) == set(WORDS)
