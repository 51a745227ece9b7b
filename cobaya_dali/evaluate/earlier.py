"""The earlier runs that `reuse` names, and what they say about where to start."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.model import Model

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import whitening
from cobaya_dali.core.surrogate import Surrogate, load
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.stored import Index
from cobaya_dali.files.paths import PathName
from cobaya_dali.files.store import LISTING, SUFFIX, Store
from cobaya_dali.model.start import Shape

log = logging.getLogger("dali")


def prefix_of(name: PathName) -> str:
    """A run's output prefix, also from the name of its surrogate file or of its store.

    That of an `output` which is only a folder ends in a separator.
    """
    text = os.path.expanduser(name)
    if text.rstrip(os.sep).endswith(SUFFIX):
        return text.rstrip(os.sep).removesuffix(SUFFIX)
    return text.removesuffix(".npz").removesuffix(".dali")


def is_reused(prefix: str, reuse: Any) -> bool:
    """Whether the option `reuse` names the run `prefix`, whose calls are then an input."""
    names = reuse if isinstance(reuse, list | tuple) else [reuse] if reuse else []
    own = Path(prefix + SUFFIX).resolve()
    prefixes = (prefix_of(str(name)) for name in names)
    return any(
        Path(p + SUFFIX).resolve() == own or Path(p).resolve() in own.parents for p in prefixes
    )


@dataclass(frozen=True, eq=False)
class Earlier:
    """A run's `root` of stores, and its `surrogate` if it has finished."""

    name: str
    root: Path
    surrogate: Surrogate | None

    @classmethod
    def at(cls, prefix: str, root: Path | None = None) -> "Earlier":
        files = (Path(prefix + ending) for ending in (".dali.npz", ".npz"))
        file = next((file for file in files if file.is_file()), None)
        return cls(prefix, root or Path(prefix + SUFFIX), load(file) if file else None)

    @cached_property
    def stores(self) -> list[Store]:
        """One for each model that has run under this name."""
        return Store.all_in(self.root)

    def is_result_of(self, store: Store) -> bool:
        """Whether the surrogate was made from the calls in `store`."""
        made_from = self.surrogate and self.surrogate.provenance.get("store")
        return bool(made_from) and (self.root / str(made_from)).resolve() == store.folder.resolve()

    def call_near_peak(self) -> Array:
        """The point of a stored call in the posterior's core, or else the peak itself."""
        surrogate = self.surrogate
        assert surrogate is not None
        own = [store for store in self.stores if self.is_result_of(store)] or self.stores
        points = [x for store in own for x in Index.of(store, len(surrogate.names)).points]
        frame = whitening(surrogate.draws)
        distances = [np.square(frame(x) - frame(surrogate.centre)).sum() for x in points]
        is_near = points and min(distances) < 2 * len(surrogate.names)
        return points[np.argmin(distances)] if is_near else surrogate.centre

    def searched(
        self, spans: dict[str, tuple[float, float]], model: Model
    ) -> list[dict[str, float]] | None:
        """The peaks that it found, if its search for modes took in the `spans` of this `model`.

        Its likelihoods must be those of `model`, data and all.
        """
        search: Any = self.surrogate and self.surrogate.provenance.get("search")
        if not (search and search["complete"]):
            return None
        # An external prior may hide a mode or make one. A function's name does not show its code.
        assert self.surrogate is not None
        if dict(model.info().get("prior") or {}) != self.surrogate.priors:
            return None
        for name, (low, high) in spans.items():
            start, end = search["region"].get(name, (np.inf, -np.inf))
            if start > low + 0.1 * (high - low) or end < high - 0.1 * (high - low):
                return None
        return list(search["peaks"])


def earlier_runs(names: Sequence[PathName], own_store: Path | None) -> list[Earlier]:
    """A name is an `output`, a store, or a folder of runs. The run's own need not exist yet."""
    found = []
    for name in names:
        path, run = Path(name).expanduser(), Earlier.at(prefix_of(name))
        is_folder = path.is_dir() and run.root.parent == path
        if (run.surrogate or run.root.is_dir()) and not is_folder:
            found.append(run)
        elif any(path.glob(f"*/{LISTING}")):
            found.append(Earlier.at(str(path), path))
        elif path.is_dir():
            runs = [Earlier.at(prefix_of(root)) for root in sorted(path.rglob(f"*{SUFFIX}"))]
            found += (runs := runs or [run] * bool(run.surrogate))
            if not runs:
                log.info("There are no runs in %s yet, so none is reused.", path)
        elif not (own_store and own_store.resolve() in (run.root.resolve(), path.resolve())):
            raise DALIError(
                f"`reuse` names {name}, but there is no {run.root} and no {run.name}.dali.npz. "
                "Give the `output` of an earlier run of DALISampler, or a folder of such runs. For "
                "an MCMC run, give its `covmat` instead."
            )
    return list({run.root.resolve(): run for run in found}.values())


def first_guess(
    runs: Sequence[Earlier], names: Sequence[str]
) -> tuple[dict[str, float], Shape | None]:
    """A start and a covariance, from the run that shares most parameters with `names`.

    A first call where that run has called too shows what the theory now does differently.
    """
    finished = [(run, run.surrogate) for run in runs if run.surrogate]
    if not finished:
        return {}, None
    run, surrogate = max(finished, key=lambda pair: len(set(pair[1].names) & set(names)))
    places = [j for j, name in enumerate(surrogate.names) if name in names]
    if not (shared := [surrogate.names[j] for j in places]):
        return {}, None
    log.info("%s gives the starting point and the shape in %s.", run.name, ", ".join(shared))
    draws = surrogate.draws
    draws = draws[surrogate.cells(draws) == 0] if surrogate.cells else draws
    covariance = np.atleast_2d(np.cov(draws[:, places].T))
    return dict(zip(shared, run.call_near_peak()[places].tolist(), strict=True)), (
        shared,
        covariance,
    )
