from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import decay_input, written

from cobaya_dali import DALIError, build
from cobaya_dali.files.chains import read_chains
from cobaya_dali.files.inputs import read_input
from cobaya_dali.files.tables import read_covariance, read_vector

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
SPELLINGS = [repr, "{:.17E}".format, lambda x: f"{x:.17e}".replace("e", "D"), lambda x: f'"{x!r}"']
HEADINGS = [
    "",
    "# Größe µ\n",
    "Table 2: distances in Mpc\nz value\n-----\n",
    "\n\n% note\n",
    "2024 data release\n",
]


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=st.integers(0, 1000),
    encoding=st.sampled_from(ENCODINGS),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    separator=st.sampled_from([" ", "   ", "\t", ",", ", ", ";", " ; "]),
    spell=st.sampled_from(SPELLINGS),
    heading=st.sampled_from(HEADINGS),
    between=st.sampled_from(["\n", "\n\n", " # a remark\n", "\n;;\n"]),
    minus=st.sampled_from(["-", "\u2212"]),
    layout=st.sampled_from(["square", "flat", "sized square", "row", "column"]),
)
def test_tables_read_alike_however_they_were_saved(
    seed, encoding, newline, separator, spell, heading, between, minus, layout
):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(3, 3)) * 10.0 ** rng.integers(-9, 9)
    rows = {"flat": values.reshape(-1, 1), "row": values[:1], "column": values[:, :1]}.get(
        layout, values
    )
    body = between.join(separator.join(spell(float(x)) for x in row) for row in rows)
    body = body if encoding == "cp1252" else body.replace("-", minus)
    text = heading + ("3\n" if layout in ("flat", "sized square") else "") + body + "\n"
    Path("table.txt").write_bytes(text.replace("\n", newline).encode(encoding))
    if layout in ("row", "column"):
        np.testing.assert_array_equal(read_vector("table.txt"), rows.ravel())
    else:
        np.testing.assert_array_equal(read_covariance("table.txt"), values)


@pytest.mark.parametrize(
    ("reader", "text", "words"),
    [
        (read_vector, "1,5\n2,5\n", "line 1.*decimal commas"),
        (read_vector, "x\n1.5\n2,5\n", "line 3.*decimal commas"),
        (read_covariance, "1,5;0,1\n0,1;2,5\n", "line 1.*decimal commas"),
        (read_covariance, "1,5\t0,1\n0,1\t2,5\n", "line 1.*decimal commas"),
        (read_vector, "# z value\n0.1 7.0\n0.2 8.0\n", "line 2: 2 columns"),
        (read_covariance, "1 0 0\n0 1\n0 0 1\n", "line 2: 2 numbers"),
        (read_covariance, "1.0,,0.0\n0.0,1.0,0.0\n", "line 1: a cell is empty"),
        (read_covariance, "1 0 0\n0 1 0\n", "2 rows of 3 columns"),
        (read_vector, "1.O\n2.0\n", "line 1: '1.O' is no number"),
        (read_vector, "value\napprox 1.25\n2.0\n", "line 2: 'approx' is no number"),
        (read_vector, "NaN\n2.0\n", "line 1: 'NaN' is no number"),
        (read_vector, "1.0\n#N/A\n2.0\n", "line 2"),
        (read_vector, "1.0\nTotal\n2.0\n", "line 2: 'Total'"),
        (read_vector, "", "no line of numbers"),
    ],
)
def test_an_ambiguous_table_is_refused_by_file_and_line(reader, text, words):
    Path("table.txt").write_text(text)
    with pytest.raises(DALIError, match=rf"table\.txt.*{words}"):
        reader("table.txt")


def test_binary_files(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    np.save("row.npy", [[1, 2, 3]])
    np.savez_compressed("one.npz", anything=np.eye(2))
    np.savez("two.npz", a=[1], b=[2])
    np.save("objects.npy", np.array([{}], dtype=object))
    assert read_vector("~/row.npy").tolist() == [1, 2, 3]
    assert read_covariance("one.npz").tolist() == [[1, 0], [0, 1]]
    for name, words in (("two.npz", "alone"), ("objects.npy", "Cannot read")):
        with pytest.raises(DALIError, match=words):
            read_vector(name)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_an_input_in_any_encoding_finds_the_files_beside_it(encoding):
    Path("project").mkdir()
    info = decay_input("model:mean")
    np.savetxt("project/data.txt", info["likelihood"]["like"]["data"])
    Path("project/model.py").write_text(
        "import numpy as np\nmean = " + decay_input()["likelihood"]["like"]["mean"]
    )
    info["likelihood"]["like"]["data"] = "data.txt"
    text = "# Größe\n" + Path(written(info)).read_text()
    Path("project/run.yaml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    found, expected = (
        build(source, refine=False).centre for source in ("project/run.yaml", decay_input())
    )
    np.testing.assert_allclose(found, expected)


def test_yaml_spellings_that_arrive_as_strings():
    Path("run.yaml").write_text(
        """
likelihood:
  like:
    class: cobaya_dali.GaussianLikelihood
    mean: "lambda a: [a, 2 * a]"
    covariance: [.5e1, 5]
    data: None
    fiducial: {a: -.5}
params:
  a: {prior: {min: -.5e1, max: .5e1}, ref: -.5}
sampler:
  cobaya_dali.DALISampler: {order: None, refine: no, max_calls: .5e3}
"""
    )
    surrogate = build("run.yaml")
    assert surrogate.centre == [-0.5] and surrogate.fisher == pytest.approx(1)
    assert read_input({"params": {"a": {"min": "-inf"}}})["params"]["a"]["min"] == -np.inf


def test_chains_in_both_layouts():
    rows = np.column_stack([np.ones(200), np.random.default_rng(0).normal(size=(200, 3))])
    for index in (1, 2):
        np.savetxt(f"a.{index}.txt", rows, header="weight minuslogpost x y")
        np.savetxt(f"b_{index}.txt", rows, delimiter=";", newline="\r\n", encoding="utf-8-sig")
    Path("b.paramnames").write_text("x\tx_1\ny*\ty_1\n", encoding="utf-16")
    for root in "ab":
        points, weights, logpost = read_chains(root, ["y", "x"], 0.5)
        np.testing.assert_allclose(
            np.column_stack([weights, -logpost, points[:, ::-1]]), np.tile(rows[100:], (2, 1))
        )
    with pytest.raises(DALIError, match="Did you mean 'x'"):
        read_chains("a", ["x1"], 0)


def test_a_tempered_chain_is_cooled():
    x = np.random.default_rng(0).normal(scale=np.sqrt(2), size=20_000)
    columns = [np.ones(len(x)), x**2 / 4, x, 0 * x, x**2]
    np.savetxt(
        "hot.1.txt", np.transpose(columns), header="weight minuslogpost x minuslogprior chi2"
    )
    points, weights, _ = read_chains("hot", ["x"], 0)
    assert np.average(points[:, 0] ** 2, weights=weights) == pytest.approx(1, abs=0.03)
