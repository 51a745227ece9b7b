"""The sampler that takes the place of `mcmc`."""

import itertools
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.log import LoggedError
from cobaya.sampler import Sampler
from cobaya.tools import find_with_regexp
from cobaya.typing import empty_dict

from cobaya_dali.building import Build, announce, recorded
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.earlier import is_reused
from cobaya_dali.files.covmat import write_covmat
from cobaya_dali.files.inputs import named_files
from cobaya_dali.files.paths import write_text
from cobaya_dali.files.store import SUFFIX
from cobaya_dali.files.text import respelled
from cobaya_dali.model.internals import fill, record_option, resumable_options
from cobaya_dali.options import (
    LEFTOVERS,
    OPTION_NAMES,
    Options,
    mcmc_names,
    mcmc_options,
    whole_number,
)
from cobaya_dali.plugins.logged import logged
from cobaya_dali.results.chain import Table, table_of
from cobaya_dali.results.findings import Findings, findings_of
from cobaya_dali.results.outputs import (
    EXACT,
    EXACT_MARK,
    endings_of_findings,
    files_of,
    has_foreign_exact,
    written_before,
)

# Fewer exact calls give no tail to diagnose.
FEWEST_EXACT = 30


def _prefix_of(output: Any) -> str:
    """It ends in a separator if the `output` is only a folder."""
    return os.path.join(os.path.normpath(output.folder), output.prefix).removeprefix(f".{os.sep}")


class _ChangingOptions:
    """Lists the options when asked, which spares every other run the import of mcmc."""

    def __get__(self, instance: object, owner: type) -> list[str]:
        own = "ess", "exact", "supports_periodic_params"
        return [*resumable_options(), *OPTION_NAMES, *own, *mcmc_names()]


class DALISampler(Sampler):
    """Samples a checked DALI surrogate (Sellentin, Quartin & Amendola 2014; Sellentin 2015)."""

    file_base_name = "DALISampler"
    bibtex_file = "dali.bibtex"
    # Any option may change, since the answers in the store do not depend on one.
    _at_resume_prefer_new: Any = _ChangingOptions()

    ess: Any
    exact: Any

    @classmethod
    def get_modified_defaults(cls, defaults: Any, input_options: Any = empty_dict) -> Any:
        """Admit mcmc's options, so that changing the sampler's name is enough."""
        return {**defaults, **dict.fromkeys(mcmc_options(input_options))}

    def _set_rng(self) -> None:
        """`seed` is checked with the other options, and a run is seeded even without it."""

    def initialize(self) -> None:
        if leftovers := mcmc_options(self.info()):
            self.mpi_warning(LEFTOVERS, ", ".join(leftovers))
        if "temperature" in leftovers:
            # getdist would read it from the record of the run, and cool a chain that is not hot.
            record_option(self, "temperature", 1)
        self._inputs = named_files(self.model.info())
        with logged(self.log):
            self._options = Options.read({name: getattr(self, name) for name in OPTION_NAMES})
            self._ess = None if respelled(self.ess) is None else whole_number(self.ess, "ess", 1)
            exact = respelled(self.exact)
            self._exact = (
                None if exact in (None, False) else whole_number(exact, "exact", FEWEST_EXACT)
            )
            if self._exact and self.output and has_foreign_exact(self._file("")):
                raise DALIError(
                    f"The exact chain would overwrite {self._file(EXACT)}, which is another run's. "
                    "Move that, or change `output`."
                )
            self._build_of_model = Build(self.model, self._options)
        self.surrogate: Surrogate | None = None
        self._findings = Findings()
        self.collection = SampleCollection(self.model, sample_type="mcmc")

    def run(self) -> None:
        table = None
        try:
            table = self._build()
        finally:
            # Any rank may then ask for the products, with or without the others.
            result = mpi.share(table and (table.columns, self.surrogate, self._findings))
        if table and self.surrogate:
            self.log.info("The chain has an effective sample size of %d.", table.chain.ess)
            announce(self.surrogate.assessment, self.log)
        elif result:
            columns, self.surrogate, self._findings = result
            fill(self.collection, columns)

    def _build(self) -> Table | None:
        """None on the MPI ranks that only make calls."""
        store = Path(self._file(SUFFIX)) if self.output else None
        with logged(self.log), self._build_of_model.running(store, self._ess) as whole:
            if whole is None:
                return None
            table = table_of(whole)
            result = recorded(whole.job, table.result)
            # A later `--force` must know the files of options that this resumption has dropped.
            if earlier := self.output and endings_of_findings(self._file("")):
                result = result.plus(earlier_files=earlier)
            self.surrogate = result.surrogate
            # The posterior is written first, since what follows may take long or fail.
            self._write_posterior(result.surrogate, table)
            self._findings = findings_of(whole, result.surrogate, self._exact)
            if self._findings.are_any:
                self.surrogate = self._findings.added_to(result)
                self._write_findings(self.surrogate)
        return table

    def _write_posterior(self, surrogate: Surrogate, table: Table) -> None:
        if self.output:
            self._surrogate_file = self._free_file(".dali.npz")
            surrogate.save(self._surrogate_file)
            write_covmat(self._free_file(".covmat"), surrogate.names, np.cov(table.chain.points.T))
        self.collection = SampleCollection(self.model, self.output, name="1", sample_type="mcmc")
        fill(self.collection, table.columns)
        self.collection.out_update()

    def _write_findings(self, surrogate: Surrogate) -> None:
        if not self.output:
            return
        surrogate.save(self._surrogate_file)
        files = dict(files_of(self._findings, self.model, self.collection.columns))
        if f"{EXACT}.1.txt" in files:
            record = EXACT_MARK + Path(self.output.file_updated).read_text("utf-8")
            files = {f"{EXACT}.updated.yaml": record} | files
        for ending, text in files.items():
            write_text(self._free_file(ending), text)

    def _file(self, extension: str) -> str:
        return _prefix_of(self.output) + extension

    def _free_file(self, extension: str) -> str:
        name = self._file(extension)
        if Path(name).resolve() not in self._inputs:
            return name
        other = self._free_file(f".new{extension}")
        self.log.warning("The input reads %s, so the new one is written as %s.", name, other)
        return other

    def samples(
        self, combined: bool = False, skip_samples: float = 0, to_getdist: bool = False
    ) -> Any:
        """The chain, with the arguments of `mcmc`. It has no burn-in to skip."""
        chain = self.collection.skip_samples(skip_samples, inplace=False)
        return chain.to_getdist() if to_getdist else chain

    def products(self, **kwargs: Any) -> dict[str, Any]:
        """The `sample`, the `surrogate`, and what else was asked for."""
        found, products = self._findings, {"sample": self.samples(**kwargs)}
        if found.best:
            products |= {"best_fit": found.best["likelihood"], "minimum": found.best["posterior"]}
        if found.profiles:
            products["profiles"] = {profile.name: profile for profile in found.profiles}
        if found.tests:
            products["tests"] = found.tests
        if found.evidence:
            products |= {"logZ": found.evidence.log_z, "logZstd": found.evidence.error}
        if found.exact and found.exact.columns:
            products["exact"] = SampleCollection(self.model, sample_type="mcmc")
            fill(products["exact"], found.exact.columns)
        return products | {"surrogate": self.surrogate}

    @classmethod
    @mpi.root_only
    def delete_output_files(cls, output: Any, info: Any = None) -> None:
        """As Cobaya's, but what the input itself reads is spared."""
        if not output:
            return
        # Only its strings matter, and it may name classes that cannot be imported.
        blocks = yaml.load(Path(output.file_updated).read_text("utf-8"), yaml.BaseLoader)
        inputs = named_files([blocks.get("likelihood"), blocks.get("theory"), info])
        own = _prefix_of(output)
        if is_reused(own, (info or {}).get("reuse")):
            inputs |= {Path(own + ending).resolve() for ending in (SUFFIX, ".dali.npz")}
        chains, *others = (
            [Path(name) for name in find_with_regexp(regexp, output.folder)]
            for regexp, _ in cls.output_files_regexps(output)
        )
        for chain in (chain for chain in chains if chain.resolve() in inputs):
            raise LoggedError(
                output.log, "The input reads %s, where the chain goes. Change `output`.", chain
            )
        for path in itertools.chain(written_before(own), chains, *others):
            if path.resolve() not in inputs:
                output.delete_file_or_folder(str(path))

    @classmethod
    def output_files_regexps(
        cls, output: Any, info: Any = None, minimal: bool = False
    ) -> list[Any]:
        extensions = [SUFFIX] if minimal else [SUFFIX, ".dali.npz", ".covmat"]
        own = [re.compile(f"{re.escape(output.prefix + extension)}$") for extension in extensions]
        return [(regexp, None) for regexp in (output.collection_regexp(name=None), *own)]
