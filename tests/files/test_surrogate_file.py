import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from cobaya.model import get_model
from support import decay_surrogate, gaussian_input, hollow, rewritten, surrogate_shift
from toys import Counts, Decay, counts_loglike, on_decay

from cobaya_dali import DALIError, build, forecast, load

SAMPLES = Path(__file__).parent / "format_1"


@pytest.mark.parametrize("form", ["paper", "deviance", "resummed"])
def test_save_and_load_change_nothing(form):
    before = build(hollow(4), form=form, refine=False, order=3)
    before.save("folder/s.npz")
    after, points = load("folder/s.npz"), np.random.default_rng(0).normal(size=(50, 2))
    np.testing.assert_array_equal(after.loglike(points), before.loglike(points))
    np.testing.assert_array_equal(after.fisher, before.fisher)
    assert (after.names, after.n_calls, after.verdict) == (
        before.names,
        before.n_calls,
        before.verdict,
    )
    assert {"input", "versions", "steps", "calls"} <= set(after.provenance)


@pytest.mark.parametrize(
    "sample",
    [f"1/{name}" for name in ("paper", "deviance", "resummed", "ramp", "combined")]
    + [f"2/{name}" for name in ("black_box", "bumps", "walled", "periodic", "modes", "theory")]
    + ["3/doubted", "3/blocks"],
)
def test_files_of_each_format_give_their_stored_values(sample):
    path = SAMPLES.parent / f"format_{sample}.npz"
    stored, surrogate = json.loads((path.parent / "values.json").read_text())[path.stem], load(path)
    np.testing.assert_allclose(surrogate.loglike(stored["points"]), stored["loglike"], rtol=1e-9)
    np.testing.assert_allclose(surrogate.fisher, stored["fisher"], rtol=1e-12)
    assert (surrogate.verdict, surrogate.n_calls) == (stored["verdict"], stored["calls"])
    assert list(surrogate.assessment.codes) == stored.get("codes", [])
    assert surrogate.outside(np.array(stored["points"])).tolist() == stored["outside"]
    served = get_model({"likelihood": {"cobaya_dali.DALILikelihood": {"file": str(path)}}})
    loglike, derived = served.loglike(stored["points"][0])
    assert [loglike, *derived] == pytest.approx([stored["loglike"][0], *stored["derived"]])
    if "bias" in stored:
        assert forecast.bias(surrogate, stored["shift"]) == pytest.approx(stored["bias"], abs=1e-4)


def test_a_theory_of_format_1_gives_its_stored_values():
    stored = json.loads((SAMPLES / "values.json").read_text())
    theory = {"cobaya_dali.DALITheory": {"file": str(SAMPLES / "theory.npz")}}
    model = get_model({"theory": theory, "likelihood": {"like": Counts}})
    assert model.loglike([1, 2])[0] == pytest.approx(stored["theory"], rel=1e-9)
    rate = {
        "external": "lambda _self: _self.provider.get_Hubble(0.5)[0]",
        "requires": {"Hubble": {"z": [0.5]}},
    }
    theory = {"cobaya_dali.DALITheory": {"file": str(SAMPLES / "camb.npz")}}
    assert get_model({"theory": theory, "likelihood": {"like": rate}}).loglike([68])[
        0
    ] == pytest.approx(stored["camb"])


def test_a_store_of_format_1_answers_for_its_model():
    like = {"mean": "lambda a: [a, 2 * a]", "covariance": [1, 1], "fiducial": {"a": 1}}
    info, options = gaussian_input({"a": (-4, 4)}, **like), {"order": 1, "steps": {"a": 0.5}}
    folder = shutil.copytree(SAMPLES / "store", Path("store/of_any_name"))
    stored = {path: path.read_bytes() for path in folder.glob("*.npz")}
    assert build(info, store="store", refine=False, **options).fisher == pytest.approx(5)
    assert {path: path.read_bytes() for path in Path("store").glob("*/*.npz")} == stored


@pytest.mark.slow
def test_a_refined_store_of_format_1_is_found_and_used():
    shutil.copytree(SAMPLES / "refined_store", "store")
    like = {"mean": "lambda a: [a, a**2]", "covariance": [0.1, 0.1], "data": [1, 1]}
    before = set(Path("store").glob("*/*.npz"))
    info = gaussian_input({"a": (0, 4)}, **like)
    info["params"]["a"]["ref"] = 2
    surrogate = build(info, store="store")
    assert surrogate.verdict == "reliable" and surrogate.centre == pytest.approx(1, abs=0.01)
    assert surrogate.n_calls >= len(before) > 5 * len(set(Path("store").glob("*/*.npz")) - before)
    assert len(list(Path("store").iterdir())) == 1


@pytest.mark.slow
def test_a_store_of_format_1_with_products_answers_for_its_model():
    folder = shutil.copytree(SAMPLES / "theory_store", Path("store/of_any_name"))
    (folder / "files.json").write_text("{}")
    stored = list(folder.glob("*.npz"))
    Decay._calls = 0
    surrogate = build(on_decay(Counts), store="store")
    assert Decay._calls < len(stored) / 2 and surrogate.verdict == "reliable"
    assert surrogate_shift(surrogate, counts_loglike, [(0.2, 3), (0.1, 8)]) < 0.15


@pytest.mark.parametrize("sample", ["store", "described_store"])
@pytest.mark.parametrize("slope", [2, 3])
def test_a_store_of_format_2_serves_its_own_model_and_no_other(sample, slope):
    shutil.copytree(SAMPLES.parent / "format_2" / sample, "store")
    like = {"mean": f"lambda a: [a, {slope} * a]", "covariance": [1, 1], "fiducial": {"a": 1}}
    stored = set(Path("store").glob("*/*.npz"))
    options = {"order": 1, "steps": {"a": 0.5}, "refine": False}
    surrogate = build(gaussian_input({"a": (-4, 4)}, **like), store="store", **options)
    assert surrogate.fisher == pytest.approx(1 + slope**2)
    now = set(Path("store").glob("*/*.npz"))
    assert now == stored if slope == 2 else now > stored


def cut_short():
    decay_surrogate().save("s.npz")
    Path("s.npz").write_bytes(Path("s.npz").read_bytes()[:-300])


def claiming_too_much():
    with zipfile.ZipFile("s.npz", "w") as archive, archive.open("header.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )


def huge_order(header, _):
    header["surrogate"]["likelihoods"][0]["term"]["basis"]["order"] = 10**9


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda: None, "no file"),
        (lambda: Path("s.npz").write_text("hello"), "no surrogate file"),
        (lambda: np.savez("s.npz", x=[1]), "no surrogate header"),
        (lambda: np.savez("s.npz", header=np.array([{}], dtype=object)), "no surrogate file"),
        (cut_short, "cut short"),
        (claiming_too_much, "claims 8,000.0 GB"),
        (lambda: rewritten(lambda header, _: header.update(version=99)), "version 99.*Upgrade"),
        (lambda: rewritten(lambda _, arrays: arrays.update(fisher=np.eye(3))), "damaged"),
        (lambda: rewritten(lambda _, arrays: arrays.pop("draws")), "damaged"),
        (lambda: rewritten(huge_order), "past the limit"),
    ],
)
def test_a_bad_file_is_refused(damage, words):
    damage()
    with pytest.raises(DALIError, match=words):
        load("s.npz")


def test_a_failed_save_leaves_the_old_file(monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError(28, "No space left on device")

    decay_surrogate().save("s.npz")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(DALIError, match="No space left"):
        decay_surrogate().save("s.npz")
    assert [path.name for path in Path().iterdir()] == ["s.npz"] and load("s.npz").names == (
        "a",
        "b",
    )
