"""Building a surrogate from a Cobaya input: its options, and the record of the build."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.log import LoggedError
from cobaya.model import Model

from cobaya_dali.core.assessment import Assessment
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.evaluate.cache import most_common
from cobaya_dali.evaluate.earlier import earlier_runs
from cobaya_dali.evaluate.plan import check_options
from cobaya_dali.evaluate.session import calling
from cobaya_dali.files.inputs import read_input
from cobaya_dali.files.paths import PathName
from cobaya_dali.model.models import make_model
from cobaya_dali.model.start import read_shape
from cobaya_dali.options import LEFTOVERS, SAMPLER_ONLY, Options, mcmc_options
from cobaya_dali.results.findings import findings_of
from cobaya_dali.results.job import Job
from cobaya_dali.results.posterior import WholePosterior
from cobaya_dali.results.result import Result
from cobaya_dali.run import run
from cobaya_dali.tuning import Resources

log = logging.getLogger("dali")

SAMPLER = "cobaya_dali.DALISampler"
PACKAGES = ("cobaya_dali", "cobaya", "numpy", "scipy", "emcee")


def build(
    info: Mapping[str, Any] | PathName, *, store: PathName | None = None, **options: Any
) -> Surrogate:
    """Build the surrogate of a Cobaya input, given as a dict or a file name.

    The options are `DALISampler`'s: see `cobaya-doc cobaya_dali.DALISampler`. They override those
    in the input's own `DALISampler` block.
    With `store`, a folder, model calls are kept there and reused by later builds.
    """
    full = read_input(info)
    chosen = options_for(full, options)
    made = None
    try:
        root = Path(store).expanduser() if store else None
        with (
            make_model(full) as model,
            Build(model, chosen).running(root, Resources.CHECKING_ESS) as whole,
        ):
            if whole:
                result = recorded(whole.job, whole.result())
                made = findings_of(whole, result.surrogate).added_to(result)
    except LoggedError as error:
        raise DALIError(str(error)) from error
    finally:
        surrogate = mpi.share(made)
    if surrogate is None:
        raise DALIError("The build failed on the first MPI rank; its message says why.")
    announce(surrogate.assessment)
    return surrogate


def options_for(info: Mapping[str, Any], overrides: Mapping[str, Any]) -> Options:
    samplers = info.get("sampler") or {}
    for name in (name for name in samplers if "dali" in str(name).lower()):
        require_known(name, [SAMPLER], "sampler")
    block = samplers.get(SAMPLER) or {}
    if block.get("exact"):
        log.warning("`exact` makes a chain, which only DALISampler writes, so it is left out here.")
    own = {name: value for name, value in block.items() if name not in SAMPLER_ONLY}
    if leftovers := mcmc_options(own):
        log.warning(LEFTOVERS, ", ".join(leftovers))
    own = {name: value for name, value in own.items() if name not in leftovers}
    return Options.read(own | {k: v for k, v in overrides.items() if v is not None})


def announce(assessment: Assessment, logger: logging.Logger = log) -> None:
    if mpi.is_main_process():
        level = logging.INFO if assessment.verdict == "reliable" else logging.WARNING
        logger.log(level, "%s", assessment)


class Build:
    """A build of `model`, which is refused at once if that needs no model call."""

    def __init__(self, model: Model, options: Options) -> None:
        check_options(model, options)
        self._model, self._options = model, options
        self._shape = read_shape(model, options.covmat, options.covmat_params)

    @contextmanager
    def running(self, store: Path | None, ess: int | None) -> Iterator[WholePosterior | None]:
        """Run, and keep the workers while the posterior is used. Other MPI ranks get None."""
        options = self._options
        reused = earlier_runs(options.reuse or (), store)
        with calling(self._model, options, store, options.expand) as session:
            yield run(session, options, self._shape, ess, reused) if session else None


def recorded(job: Job, result: Result) -> Result:
    """Log what the build took, and add that to the provenance of `result`."""
    session, model, cache, runs = job.session, job.plan.model, job.session.cache, job.session.server
    own = [answer for answer in cache.answers if answer not in cache.borrowed]
    stored = f", {cache.from_store} of them from the store" if cache.from_store else ""
    cheap = f", and {runs.made} runs of the likelihoods" if runs.made else ""
    log.info(
        "The surrogate took %d model calls in %d rounds%s%s.",
        len(own),
        cache.rounds,
        stored,
        cheap,
    )
    if failures := cache.failures():
        log.warning(
            "%d of %d calls failed: %s",
            sum(failures.values()),
            len(cache.answers),
            _counted(failures),
        )
    if runs.timed_out:
        log.warning("%d runs of the likelihoods outlasted `timeout`.", len(runs.timed_out))
    if warnings := most_common(cache.warnings + runs.warnings):
        log.warning("Warnings at trial points: %s", _counted(warnings))
    if (workers := session.pool.size) > max(2 * len(own) / cache.rounds, job.options.batch):
        log.info("Most workers sat idle. `batch: %d` trades more calls for fewer rounds.", workers)
    info = {key: block for key, block in model.info().items() if key != "packages_path"}
    codes = {name: theory.get_version() for name, theory in model.theory.items()}
    provenance = {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {name: metadata.version(name) for name in PACKAGES}
        | {name: version for name, version in codes.items() if version},
        "options": _abridged(asdict(job.options)),
        "calls": len(own),
        "reused_calls": len(cache.borrowed),
        "repeated_calls": session.repeats,
        "store": cache.store and cache.store.folder.name,
        "rounds": cache.rounds,
        "runs": runs.made,
        "failures": failures,
        "seconds": time.perf_counter() - session.started,
        "seconds_per_call": float(np.mean([call.seconds for call in own])),
        "seconds_in_runs": runs.seconds,
        "input": _abridged(info),
    }
    return replace(result, unjudged=replace(result.unjudged, n_calls=len(own))).plus(**provenance)


def _counted(counts: Mapping[str, int]) -> str:
    return "; ".join(f"{count} x {words}" for words, count in counts.items())


def _abridged(value: Any) -> Any:
    """An input in which long arrays give way to their shape."""
    if isinstance(value, Mapping):
        return {key: _abridged(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return value.tolist() if value.size <= 100 else f"<array of shape {value.shape}>"
    if isinstance(value, list | tuple):
        return list(map(_abridged, value)) if len(value) <= 100 else f"<{len(value)} items>"
    return value
