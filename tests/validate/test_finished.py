"""`compare` and `report` go by a run's own record. The posterior is x = 1.0 ± 0.1 unless said."""

import shutil
from pathlib import Path

import cobaya
import numpy as np
import pytest
from support import SHIFT

from cobaya_dali import DALIError, build
from cobaya_dali.cli import main
from cobaya_dali.files.chains import read_chains
from cobaya_dali.validate.finished import Finished

pytestmark = pytest.mark.slow

DALI = {"cobaya_dali.DALISampler": {"ess": 1000}}


def model(centre=1, start=1, **params):
    return {
        "likelihood": {"l": f"lambda x: -50 * (x - {centre}) ** 2"},
        "params": {"x": {"prior": [-50, 50], "ref": start, "proposal": 0.05}, **params},
    }


def run(output, sampler, **keywords):
    cobaya.run(model(**keywords) | {"sampler": sampler, "output": output}, force=True)


def mcmc(**options):
    return {"mcmc": {"seed": SHIFT, "max_samples": 3000, "Rminus1_stop": 0, **options}}


def post(output, suffix, **options):
    add = {"params": {f"y{suffix}": {"derived": "lambda x: 2 * x"}}}
    cobaya.run({"output": output, "post": {"suffix": suffix, "add": add, **options}})


def assert_is(name, centre=1, rows=None, verdict=None):
    found = Finished.read(name)
    assert found.posterior.mean("x") == pytest.approx(centre, abs=0.03)
    assert found.posterior.std("x") == pytest.approx(0.1, abs=0.02)
    assert rows in (None, found.posterior.numrows)
    assert (found.surrogate and found.surrogate.verdict) == verdict


def rows_of(file):
    return len(np.loadtxt(file))


@pytest.mark.parametrize("output", ["hot", "hot_exact", "hot/"])
def test_a_markov_chain_is_cooled_and_loses_its_burn_in_whatever_its_name(output):
    run(output, mcmc(temperature=4, learn_proposal=False), start=6)
    assert_is(output, rows=2100)
    points, weights, logpost = read_chains(output, ["x"], 0.3)
    assert np.cov(points.T, aweights=weights) == pytest.approx(0.01, rel=0.3)
    assert np.ptp(logpost + 50 * (points[:, 0] - 1) ** 2) < 1e-4


def test_post_chains_are_cooled_already_and_lose_their_burn_in_once():
    run("run", mcmc(temperature=2))
    post("run", "whole")
    post("run", "cut", skip=0.2)
    post("run.post.cut", "again")
    assert_is("run.post.whole", rows=2100)
    assert_is("run.post.cut", rows=2400)
    assert_is("run.post.cut.post.again", rows=2400)


@pytest.mark.parametrize("output", ["run", "run/"])
def test_our_own_chains_have_no_burn_in_and_only_the_first_has_the_verdict(output):
    run(output, {"cobaya_dali.DALISampler": {"ess": 1000, "exact": 300}})
    post(output, "more")
    rows = rows_of("run.1.txt" if output == "run" else "run/1.txt")
    for name in ("run", "run/", *map(str, Path().rglob("*dali.npz"))):
        assert_is(name, rows=rows, verdict="reliable")
    assert_is(f"{output}_exact", rows=300)
    assert_is(f"{output}.post.more", rows=rows)
    assert main(["report", output]) == 0 and len(list(Path().rglob("report.html"))) == 1
    assert main(["compare", output, "-o", "run.2" if output == "run" else "run/1"]) == 1
    with pytest.raises(DALIError, match="no exact reference"):
        read_chains(f"{output}.post.more", ["x"], 0)


def test_files_that_another_run_left_are_not_used(capsys):
    run("run", DALI)
    shutil.copy("run.dali.npz", "kept.npz")
    build(model(centre=2)).save("run.dali.npz")
    assert_is("run")
    assert_is("run.dali.npz", centre=2, verdict="reliable")
    Path("run.1.txt").rename("run_1.txt")
    with pytest.raises(DALIError, match="earlier run"):
        Finished.read("run")
    run("run", mcmc(learn_proposal=False), centre=3, start=9)
    shutil.copy("kept.npz", "run.dali.npz")
    assert_is("run", centre=3, rows=2100)
    assert_is("run.dali.npz", verdict="reliable")
    assert_is("kept", verdict="reliable")
    assert main(["report", "run"]) == 1 and "compare" in capsys.readouterr().err


@pytest.mark.parametrize("sampler", ["minimize", "evaluate"])
def test_a_run_that_samples_nothing_is_refused(sampler):
    build(model()).save("run.dali.npz")
    run("run", {sampler: None})
    with pytest.raises(DALIError, match=f"run of `{sampler}`"):
        Finished.read("run")


@pytest.mark.parametrize(
    ("file", "record", "rows"),
    [
        ("s.updated.yaml", "sampler: {polychord: {}}\nparams: {x: {prior: [0, 2]}}", 1000),
        ("s.updated.yaml", "sampler: {mine.Sampler: {sampler_type: nested}}", 1000),
        ("s.updated.yaml", "sampler: {mine.Sampler: {}}", 700),
        ("s.properties.ini", "sampler = nested", 1000),
        ("s.properties.ini", "burn_removed = T", 1000),
        ("s.notes", "", 700),
    ],
)
def test_chains_of_other_programs(file, record, rows, caplog):
    x = np.random.default_rng(SHIFT).normal(1, 0.1, 1000)
    np.savetxt("s.1.txt", np.transpose([1 + 0 * x, 50 * (x - 1) ** 2, x]))
    Path("s.paramnames").write_text("x  x_0\n")
    Path(file).write_text(record)
    assert_is("s", rows=rows)
    assert ("--burn-in" in caplog.text) == (rows == 700)
    assert Finished.read("s", burn_in=0).posterior.numrows == 1000


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_derived_parameter_that_is_nan_somewhere_spoils_no_other(caplog):
    run("nan", DALI, root={"derived": "lambda x: np.sqrt(x - 0.9)"})
    run("fine", DALI, root={"derived": "lambda x: np.sqrt(x)"})
    assert Finished.read("nan").undefined == {"root": pytest.approx(0.16, abs=0.06)}
    shutil.copy("nan.dali.npz", "alone.npz")
    assert main(["compare", "nan", "alone", "fine", "-o", "table", "--params", "x", "root"]) == 0
    row = Path("table.txt").read_text().splitlines()[2].split()
    assert row[:3] == ["root", "undefined", "undefined"]
    assert float(row[3]) == pytest.approx(1, abs=0.02)
    assert main(["report", "nan"]) == 0
    assert "NaN or infinite" in Path("nan.report/report.html").read_text("utf-8")
