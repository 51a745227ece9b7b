"""Cobaya's private names: used in one file, and each still meaning what it did."""

import ast
import inspect

import numpy as np
import pytest
from cobaya.collection import SampleCollection
from cobaya.model import get_model
from cobaya.sampler import Sampler
from cobaya.theories.cosmo.boltzmannbase import BoltzmannBase
from support import ROOT
from toys import Counts, on_decay

from cobaya_dali import DALISampler
from cobaya_dali.model import internals

CHANGED = "Cobaya has changed a private name: mend cobaya_dali/model/internals.py"


def test_each_private_name_means_what_it_did():
    model = get_model(on_decay(Counts))
    theory, like = model.theory["decay"], model.likelihood["like"]
    model.loglike([1, 2])
    collection = SampleCollection(model)
    try:
        assert list(internals.running_order(model)) == [theory, like], CHANGED
        assert set(internals.running_order(model)[like]) == {"a", "b"}, CHANGED
        assert internals.upstream(model, like) == {theory}, CHANGED
        assert internals.cache_size(theory) >= 1, CHANGED
        assert internals.state_of(theory)["params"] == {"a": 1, "b": 2}, CHANGED
        internals.set_state(theory, {"curve": np.ones(2)})
        assert theory.get_curve().tolist() == [1, 1], CHANGED
        internals.fill(collection, dict.fromkeys(collection.columns, np.ones(3)))
        assert len(collection) == 3, CHANGED
        assert "version" in internals.resumable_options(), CHANGED
        assert internals.unit_of_spectra(BoltzmannBase.__new__(BoltzmannBase), "K2", 2) == 2, (
            CHANGED
        )
    except AttributeError as error:
        pytest.fail(f"{CHANGED} ({error})")


@pytest.mark.slow
def test_no_other_file_reads_a_private_name_that_is_not_its_own():
    for file in (ROOT / "cobaya_dali").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_text("utf-8"))))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {"_exit", "_rvs", "_ppf"}  # of os; and what scipy documents for subclasses
        own |= {node.attr for node in attributes if ast.unparse(node.value) == "self"}
        foreign = {n.attr for n in attributes if n.attr[0] == "_" and n.attr[-1] != "_"} - own
        assert not foreign or file.name == "internals.py", (file.name, foreign)


def test_the_private_names_that_the_sampler_overrides_are_still_cobayas():
    overridden = {name for name in vars(DALISampler) if name[0] == "_" and hasattr(Sampler, name)}
    assert {name for name in overridden if name[-1] != "_"} == {"_set_rng", "_at_resume_prefer_new"}
    assert "self._set_rng()" in inspect.getsource(Sampler), CHANGED
