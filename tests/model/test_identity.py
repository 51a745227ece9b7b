"""What an input declares about its model, which finds its store."""

import sys
from pathlib import Path

import numpy as np
import pytest
from cobaya.model import get_model

from cobaya_dali.files.store import Store
from cobaya_dali.model.identity import identity_of

FILES = {
    "mine/__init__.py": "",
    "mine/physics.py": "SCALE = 1\ndef peak(): return SCALE\ndef unused(): return 5",
    "mine/like.py": """
import numpy as np
from cobaya import Likelihood
from settings import OPTIONS
TABLE = {}
TABLE.update(width=0.1)
class Base(Likelihood):
    @staticmethod
    def power(): return 2
class Like(Base):
    params = {"a": None}
    groups = None
    def logp(self, a, **params):
        from .physics import peak  # lazily
        data = np.loadtxt("data.txt") * OPTIONS["gain"]
        return -((a - peak() - data) / TABLE["width"]) ** self.power()
def other(): return 7
if __name__ == "__main__":
    print(dict(resume=False))
""",
    "settings.py": "OPTIONS = {}\nOPTIONS['gain'] = 1.0",
    "data.txt": "0.5",
}


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Yields what differs from the model as it first was."""
    Path("mine").mkdir()
    for name, text in FILES.items():
        Path(name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)

    def identity(groups=((1, 3), (0,)), prior=(0, 1)):
        like = {"mine.like.Like": {"groups": [list(group) for group in groups]}}
        model = get_model({"likelihood": like, "params": {"a": {"prior": list(prior)}}})
        return identity_of(model, None)

    store = Store.beside([], Path("store"), identity())
    yield lambda **changes: store.difference(identity(**changes))
    assert "mine.physics" not in sys.modules
    for name in ("mine", "mine.like", "settings"):
        del sys.modules[name]


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("mine/physics.py", "SCALE = 1", "SCALE = 2", "code"),
        ("mine/like.py", "return 2", "return 4", "code"),
        ("mine/like.py", "width=0.1", "width=0.2", "code"),
        ("settings.py", "1.0", "1.1", "code"),
        ("data.txt", "0.5", "0.6", "data.txt"),
        ("mine/physics.py", "return 5", "return 6", None),
        ("mine/like.py", "return 7", "return 8", None),
        ("mine/like.py", "lazily", "late", None),
        ("mine/like.py", "resume=False", "resume=True", None),
    ],
)
def test_an_edit_counts_if_the_model_rests_on_it(project, file, old, new, words):
    assert project() is None
    Path(file).write_text(FILES[file].replace(old, new))
    assert project() is None if words is None else words in project()


def test_options_count_by_their_structure_and_priors_not_at_all(project):
    assert "settings" in project(groups=((1,), (3, 0)))
    assert project(prior=(0, 2)) is None


@pytest.mark.parametrize(
    "option",
    ["import_module('plain').logp", "lambda a: import_module('plain').logp(a)"],
)
def test_a_function_string_brings_its_module(option, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    info, found = {"likelihood": {"like": option}, "params": {"a": {"prior": [0, 1]}}}, []
    for power in (2, 2, 4):
        Path("plain.py").write_text(f"def logp(a): return -a**{power}")
        found.append(identity_of(get_model(info), None).aspects)
    sys.modules.pop("plain", None)
    assert found[0] == found[1] != found[2]


def test_a_library_outside_any_site_folder_is_not_read(tmp_path, monkeypatch):
    Path("lib/installed").mkdir(parents=True)
    Path("lib/installed-1.0.dist-info").mkdir()
    Path("lib/installed-1.0.dist-info/RECORD").write_text("installed/__init__.py,,")
    monkeypatch.syspath_prepend(tmp_path / "lib")
    like, found = "lambda a: import_module('installed').logp(a)", []
    for power in (2, 4):
        Path("lib/installed/__init__.py").write_text(f"def logp(a): return -a**{power}")
        model = get_model({"likelihood": {"like": like}, "params": {"a": {"prior": [0, 1]}}})
        found.append(identity_of(model, None).aspects)
    assert found[0] == found[1]


def test_no_live_object_is_looked_into():
    class Touchy:
        def __getattr__(self, name):
            if name.startswith("__"):
                raise AttributeError(name)
            pytest.fail(f"{name} was read")

        def __call__(self, a):
            return -a * a

    def aspects():
        state, touchy = np.random.default_rng(), Touchy()
        like = {"external": lambda a: touchy(a) + 0 * state.random()}
        model = get_model({"likelihood": {"like": like}, "params": {"a": {"prior": [0, 1]}}})
        return identity_of(model, None).aspects

    assert aspects() == aspects()
