"""The earlier runs that `reuse` names, and what they say about where to start."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.model import Model

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import whitening
from cobaya_dali.core.surrogate import Surrogate, load
from cobaya_dali.errors import DALIError
from cobaya_dali.expansion.store import LISTING, SUFFIX, Store
from cobaya_dali.files.paths import PathName
from cobaya_dali.model.start import Shape

log = logging.getLogger("dali")


def prefix_of(name: PathName) -> Path:
    """A run's output prefix, also from the name of its surrogate file or of its store."""
    text = str(Path(name).expanduser())
    return Path(text.removesuffix(SUFFIX).removesuffix(".npz").removesuffix(".dali"))


def is_reused(prefix: Path, reuse: Any) -> bool:
    """Whether the option `reuse` names the run `prefix`, whose calls are then an input."""
    names = reuse if isinstance(reuse, list | tuple) else [reuse] if reuse else []
    own = prefix.resolve()
    return any(prefix_of(str(name)).resolve() in (own, *own.parents) for name in names)


@dataclass(frozen=True, eq=False)
class Earlier:
    """A run's `store` of calls, and its `surrogate` if it has finished."""

    name: str
    store: Path
    surrogate: Surrogate | None

    @classmethod
    def at(cls, prefix: Path, store: Path | None = None) -> "Earlier":
        files = (Path(f"{prefix}{ending}") for ending in (".dali.npz", ".npz"))
        file = next((file for file in files if file.is_file()), None)
        return cls(str(prefix), store or Path(f"{prefix}{SUFFIX}"), load(file) if file else None)

    @property
    def folders(self) -> list[Path]:
        """One for each model that has run under this name."""
        return sorted(listing.parent for listing in self.store.glob(f"*/{LISTING}"))

    def call_near_peak(self) -> Array:
        """The point of a stored call in the posterior's core, or else the peak itself."""
        surrogate = self.surrogate
        assert surrogate is not None
        records = (record for folder in self.folders for record in Store(folder).others([]))
        points = [
            r["point"]
            for r in records
            if "loglikes" in r and len(r["point"]) == len(surrogate.names)
        ]
        frame = whitening(surrogate.draws)
        distances = [np.square(frame(x) - frame(surrogate.centre)).sum() for x in points]
        is_near = points and min(distances) < 2 * len(surrogate.names)
        return points[np.argmin(distances)] if is_near else surrogate.centre

    def searched(
        self, spans: dict[str, tuple[float, float]], model: Model
    ) -> list[dict[str, float]] | None:
        """The peaks that it found, if its search for modes took in the `spans` of this `model`."""
        search: Any = self.surrogate and self.surrogate.provenance.get("search")
        if not (search and search["complete"]):
            return None
        # A prior or a likelihood that is gone may have hidden a mode.
        assert self.surrogate is not None
        priors = model.info().get("prior") or {}
        if any(priors.get(name) != text for name, text in self.surrogate.priors.items()):
            return None
        if not {like.name for like in self.surrogate.likelihoods} <= set(model.likelihood):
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
        if run.surrogate or run.store.is_dir():
            found.append(run)
        elif any(path.glob(f"*/{LISTING}")):
            found.append(Earlier.at(path, path))
        elif path.is_dir():
            stores = sorted(path.rglob(f"*{SUFFIX}"))
            found += [Earlier.at(prefix_of(store)) for store in stores]
            if not stores:
                log.info("There are no runs in %s yet, so none is reused.", path)
        elif not (own_store and own_store.resolve() in (run.store.resolve(), path.resolve())):
            raise DALIError(
                f"`reuse` names {name}, but there is no {run.store} and no {run.name}.dali.npz. "
                "Give the `output` of an earlier run of DALISampler, or a folder of such runs. For "
                "an MCMC run, give its `covmat` instead."
            )
    return list({run.store.resolve(): run for run in found}.values())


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
