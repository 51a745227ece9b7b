import logging
import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# glibc else hands the samplers' large arrays back to the system at every step.
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MPLBACKEND", "Agg")
# Worker processes import a test's classes by the name of its module, which begins with `tests`.
sys.path.append(str(Path(__file__).parents[1]))

settings.register_profile("quick", max_examples=15, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def shifted_seed(monkeypatch):
    from support import SHIFT

    from cobaya_dali.options import Options

    read = Options.read
    monkeypatch.setattr(Options, "read", lambda given: read({"seed": SHIFT, **given}))


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Run in a scratch folder, and undo what Cobaya does to the process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    handlers, modules = list(logging.root.handlers), set(sys.modules)
    logging.root.setLevel(logging.INFO)
    yield
    # Another test may write a module of the same name.
    for name in set(sys.modules) - modules:
        file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
        if file and os.path.realpath(file).startswith(str(tmp_path.resolve())):
            del sys.modules[name]
    for handler in set(logging.root.handlers) - set(handlers):
        logging.root.removeHandler(handler)
