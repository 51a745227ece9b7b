"""The `cobaya-dali` command."""

import argparse
import json
import logging
import shutil
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from cobaya import mpi
from cobaya.log import LoggedError, logger_setup

from cobaya_dali import __version__
from cobaya_dali.building import build, options_for
from cobaya_dali.core.surrogate import load
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.earlier import is_reused, prefix_of
from cobaya_dali.files.inputs import named_files, read_input
from cobaya_dali.files.paths import require_writable, write_text
from cobaya_dali.files.store import SUFFIX
from cobaya_dali.files.text import parse_number, with_error
from cobaya_dali.model.models import make_model
from cobaya_dali.options import OPTION_NAMES, whole_number

# Forecasts and reports load matplotlib, so each command imports only those that it needs.

log = logging.getLogger("dali")

BAD_INPUT, TOO_INACCURATE, INTERRUPTED = 1, 3, 130


def main(arguments: Sequence[str] | None = None) -> int:
    given = _parser().parse_args(arguments)
    hook = sys.excepthook
    logger_setup()
    sys.excepthook = hook
    try:
        return given.run(given) or 0
    except DALIError as error:
        if not isinstance(error.__cause__, LoggedError) or "(The model was" in str(error):
            print(f"cobaya-dali: {error}", file=sys.stderr)
    except LoggedError:
        pass  # Cobaya has logged it
    except MemoryError as error:
        print(
            f"cobaya-dali: out of memory ({error}). Lower --order or --max-calls.", file=sys.stderr
        )
    except KeyboardInterrupt:
        return INTERRUPTED
    # Other ranks may be waiting for this one.
    mpi.abort_if_mpi()
    return BAD_INPUT


def _build(given: argparse.Namespace) -> None:
    info, output = _input(given), Path(given.output).expanduser()
    if output.is_dir():
        raise DALIError(f"{output} is a folder. Give -o a file name, such as surrogate.npz.")
    if output.resolve() in named_files(info):
        raise DALIError(f"The input reads {output}, which this would overwrite. Give another -o.")
    require_writable(output.parent)
    store, options = Path(f"{prefix_of(output)}{SUFFIX}"), _options(given)
    reused = (
        is_reused(prefix_of(output), options_for(info, options).reuse) if given.force else False
    )
    surrogate = build(info, store=_cleared(store, given.force and not reused), **options)
    if mpi.is_main_process():
        surrogate.save(output)


def _validate(given: argparse.Namespace) -> int:
    from cobaya_dali.validate.measure import Request, validate
    from cobaya_dali.validate.report import headline, write_report

    info, folder, options = _input(given), Path(given.output).expanduser(), _options(given)
    request = Request(given.reference, **_reference_settings(given))
    chosen = options_for(info, options)
    require_writable(folder)
    _cleared(folder / f"reference{SUFFIX}", given.force)
    if given.surrogate:
        if unused := set(options) - {"workers", "seed", "timeout"}:
            raise DALIError(
                f"The option `{unused.pop()}` is for a build. Leave out it or --surrogate."
            )
        surrogate = load(given.surrogate)
    else:
        surrogate = build(
            info, store=_cleared(folder / f"surrogate{SUFFIX}", given.force), **options
        )
        if mpi.is_main_process():
            surrogate.save(folder / "surrogate.npz")
    with make_model(info) as model:
        validation = validate(model, surrogate, request, chosen, folder)
    if validation is None:
        return 0
    write_report(validation, folder, Path(given.input).name)
    log.info("Wrote report.html, summary.json, triangle.png and triangle.pdf in %s.", folder)
    log.log(
        logging.INFO if validation.verdict == "reliable" else logging.WARNING, headline(validation)
    )
    if given.fail_above is None:
        return 0
    passed = (
        validation.reference.converged
        and validation.methods["dali"].shifts.error <= given.fail_above
    )
    return 0 if passed else TOO_INACCURATE


def _reference_settings(given: argparse.Namespace) -> dict[str, Any]:
    if given.reference and bool(given.chains) != (given.reference == "chains"):
        raise DALIError("--chains ROOT and --reference chains go together; the former is enough.")
    kind = "chains" if given.chains else given.reference or "emcee"
    owners = {
        "chains": "chains",
        "burn_in": "chains",
        "calls": "importance",
        "ess": "emcee",
        "max_steps": "emcee",
    }
    settings = {name: getattr(given, name) for name in owners if getattr(given, name) is not None}
    for name, value in settings.items():
        flag = f"--{name.replace('_', '-')}"
        if owners[name] != kind:
            raise DALIError(
                f"{flag} is for --reference {owners[name]}, but the reference is {kind}."
            )
        if isinstance(value, int):
            whole_number(value, flag, 30)
    return settings


def _info(given: argparse.Namespace) -> None:
    from cobaya_dali.forecast.bayes import evidence
    from cobaya_dali.forecast.describe import described

    surrogate = load(given.file)
    if given.evidence:
        result = evidence(surrogate)
        print(f"ln Z = {with_error(result.log_z, result.error)}")
    print("\n".join(described(surrogate, given.pair or ())))


def _derive(given: argparse.Namespace) -> None:
    from cobaya_dali import forecast

    surrogates = [load(file) for file in given.files]
    if len(surrogates) == 1 and given.scale is None and not given.fix:
        raise DALIError("Give several files to combine, or --scale or --fix.")
    surrogate = forecast.combine(*surrogates) if len(surrogates) > 1 else surrogates[0]
    if given.scale is not None:
        surrogate = forecast.scale(surrogate, given.scale)
    if given.fix:
        surrogate = forecast.fix(surrogate, dict(given.fix))
    surrogate.save(given.output)
    print(surrogate.assessment)


def _export(given: argparse.Namespace) -> None:
    from cobaya_dali import forecast

    wanted = {
        kind: path for kind in ("covmat", "fisher", "tensors") if (path := getattr(given, kind))
    }
    if not wanted:
        raise DALIError("Say what to export: --covmat, --fisher or --tensors.")
    surrogate = load(given.file)
    for kind, path in wanted.items():
        getattr(forecast, f"export_{kind}")(surrogate, path)
        print(f"Wrote {path}.")


def _plot(given: argparse.Namespace) -> None:
    from cobaya_dali import forecast

    labels = given.labels or [Path(file).name.split(".")[0] for file in given.files]
    forecast.triangle_plot(
        [load(f) for f in given.files], given.output, labels=labels, params=given.params
    )


def _profile(given: argparse.Namespace) -> None:
    from cobaya_dali import forecast

    profile = forecast.profile(given.file, given.name)
    if given.output:
        write_text(given.output, profile.as_table())
    print(profile if given.output else profile.as_table().rstrip())


def _report(given: argparse.Namespace) -> None:
    from cobaya_dali.validate.finished import Finished, record_of
    from cobaya_dali.validate.run_report import write_run_report

    folder = Path(given.output or record_of(given.run_output).file("report")).expanduser()
    write_run_report(Finished.read(given.run_output), given.params, folder)
    print(f"Wrote report.html, triangle.png and triangle.pdf in {folder}.")


def _compare(given: argparse.Namespace) -> None:
    from cobaya_dali.validate.finished import Finished, record_of
    from cobaya_dali.validate.tabulate import write_comparison

    labels = given.labels or [None] * len(given.outputs)
    if len(labels) != len(given.outputs):
        raise DALIError(
            f"Give one label for each of the {len(given.outputs)} runs, not {len(labels)} in all."
        )
    prefix = Path(given.output).expanduser()
    prefix = prefix.with_suffix("") if prefix.suffix in (".png", ".pdf", ".txt", ".tex") else prefix
    if any(record_of(name).would_read(Path(f"{prefix}.txt")) for name in given.outputs):
        raise DALIError(
            f"getdist would take {prefix}.txt for a chain of that run. Give another -o."
        )
    pairs = zip(given.outputs, labels, strict=True)
    runs = [Finished.read(name, label, given.burn_in) for name, label in pairs]
    print(write_comparison(runs, given.params, prefix))
    print(f"Wrote {prefix}.png, .pdf, .txt and .tex.")


def _tension(given: argparse.Namespace) -> None:
    from cobaya_dali.validate.finished import Finished
    from cobaya_dali.validate.tension import tension, tension_in_words

    runs = [Finished.read(name, None, given.burn_in) for name in given.outputs]
    print(tension_in_words(found := tension(runs, given.params)))
    if given.output:
        file = f"{Path(given.output).expanduser()}".removesuffix(".json") + ".json"
        write_text(file, json.dumps(found, indent=1) + "\n")
        print(f"Wrote {file}.")


def _input(given: argparse.Namespace) -> dict[str, Any]:
    return read_input(given.input) | (
        {"packages_path": given.packages_path} if given.packages_path else {}
    )


def _options(given: argparse.Namespace) -> dict[str, Any]:
    options = {
        name: getattr(given, name)
        for name in OPTION_NAMES
        if getattr(given, name, None) is not None
    }
    options |= {name: dict(options[name]) for name in ("steps", "hypothesis") if name in options}
    return options | ({"profile_priors": True} if options.get("profile_priors") == [] else {})


def _cleared(store: Path, force: bool) -> Path:
    if force and mpi.is_main_process():
        shutil.rmtree(store, ignore_errors=True)
    mpi.sync_processes()
    return store


def _assignment(text: str) -> tuple[str, float]:
    name, _, word = text.partition("=")
    if (value := parse_number(word)) is None:
        raise argparse.ArgumentTypeError(f"'{text}' is not NAME=NUMBER")
    return name.strip(), value


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="cobaya-dali", description="DALI surrogates for Cobaya.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[..., Any], purpose: str) -> Callable[..., Any]:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.set_defaults(run=run)
        return sub.add_argument

    add = command("build", _build, "build a surrogate from a Cobaya input")
    _build_flags(add, "FILE.npz")

    add = command("validate", _validate, "compare a surrogate with the exact posterior")
    _build_flags(add, "FOLDER")
    add("--surrogate", metavar="FILE.npz", help="validate this one, and build none")
    add("--reference", choices=("emcee", "chains", "importance"), help="default: emcee")
    add("--ess", type=int, help="emcee: the effective sample size (20000)")
    add("--max-steps", type=int, help="emcee: give up after so many steps (20000)")
    add("--chains", metavar="ROOT", help="chains: the output prefix of an exact run")
    add("--burn-in", type=float, help="chains: the share to drop of a Markov chain (0.3)")
    add("--calls", type=int, help="importance: the number of exact calls (300)")
    add("--fail-above", type=float, metavar="SIGMA", help="exit with status 3 above this error")

    add = command("info", _info, "show parameters, errors, figures of merit and the verdict")
    add("file")
    add("--pair", nargs=2, action="append", metavar="NAME", help="for a figure of merit")
    add("--evidence", action="store_true", help="also compute ln Z")

    add = command("derive", _derive, "combine surrogates, then scale the result or fix parameters")
    add("files", nargs="+")
    add("-o", "--output", required=True, metavar="FILE.npz")
    add("--scale", type=float, help="multiply ln L by this")
    add("--fix", type=_assignment, action="append", metavar="NAME=VALUE")

    add = command("export", _export, "write the Fisher matrix or the DALI tensors")
    add("file")
    add("--covmat", metavar="FILE", help="the inverse Fisher matrix, for Cobaya")
    add("--fisher", metavar="FILE", help="the Fisher matrix as text")
    add("--tensors", metavar="FILE.npz")

    add = command("plot", _plot, "draw surrogates in one triangle plot")
    add("files", nargs="+")
    add("-o", "--output", required=True, metavar="FILE.png")
    add("--labels", nargs="+")
    add("--params", nargs="+")

    add = command("profile", _profile, "the profile likelihood of a parameter, from a saved file")
    add("file")
    add("name", help="a sampled or derived parameter")
    add("-o", "--output", metavar="FILE.txt", help="default: print the table")

    add = command("report", _report, "write the report of a finished run, with no new call")
    add("run_output", metavar="OUTPUT", help="the run's `output`, or a surrogate file")
    add("-o", "--output", metavar="FOLDER", help="default: OUTPUT.report")
    add("--params", nargs="+", help="for the triangle plot")

    add = command("compare", _compare, "draw runs in one triangle plot, and tabulate their limits")
    add("outputs", nargs="+", metavar="OUTPUT", help="each run's `output`")
    add("-o", "--output", required=True, metavar="PREFIX", help="of the .png, .pdf, .txt and .tex")
    add("--labels", nargs="+")
    add("--params", nargs="+", help="default: the sampled ones")
    add("--burn-in", type=float, help="the share to drop of each Markov chain (0.3)")

    add = command("tension", _tension, "measure how far two runs disagree, with no new call")
    add("outputs", nargs=2, metavar="OUTPUT", help="each run's `output`")
    add("-o", "--output", metavar="PREFIX", help="of the .json")
    add("--params", nargs="+", help="default: all that they share by name")
    add("--burn-in", type=float, help="the share to drop of each Markov chain (0.3)")
    return parser


def _build_flags(add: Callable[..., Any], output: str) -> None:
    add("input", help="a Cobaya input file")
    add("-o", "--output", required=True, metavar=output)
    add("--order", help="the polynomials' degree (chosen from the calls)")
    add("--form", help="auto, paper, deviance or resummed")
    add("--read-residuals", action=argparse.BooleanOptionalAction, help="out of a plain ln L (on)")
    add("--refine", action=argparse.BooleanOptionalAction, help="refit where the posterior is (on)")
    add("--max-calls", type=int, help="the most model calls to make")
    add("--workers", type=int, help="worker processes (1)")
    add("--seed", type=int, help="fixes the whole run (0)")
    add("--step", dest="steps", type=_assignment, action="append", metavar="NAME=STEP")
    add("--route", help="auto, residuals or theory")
    add("--expand", action="append", metavar="THEORY", help="a theory to expand")
    add("--accuracy", type=float, metavar="SIGMA", help="the error to aim for (0.05)")
    add("--batch", type=int, help="the calls in a round, for many ranks")
    add("--covmat", metavar="FILE", help="a first guess of the posterior's covariance")
    add("--timeout", type=float, metavar="SECONDS", help="after which a call counts as failed")
    add("--reuse", action="append", metavar="OUTPUT", help="an earlier run, whose calls are free")
    add("--best-fit", action="store_true", default=None, help="find and confirm the best fit")
    add("--profile", action="append", metavar="NAME", help="a parameter to profile")
    add("--profile-priors", nargs="*", metavar="NAME", help="priors that count as data (all)")
    add("--hypothesis", type=_assignment, action="append", metavar="NAME=VALUE", help="to test")
    add("--feldman-cousins", action="append", metavar="NAME", help="a parameter to get limits on")
    add("--goodness", action="store_true", default=None, help="test each likelihood's fit")
    add("--mocks", type=int, help="the number of mock data sets (as many as are needed)")
    add("--evidence", action="store_true", default=None, help="report ln Z")
    add("-f", "--force", action="store_true", help="discard the stored model calls first")
    add("-p", "--packages-path", help="Cobaya's packages folder")


if __name__ == "__main__":
    sys.exit(main())
