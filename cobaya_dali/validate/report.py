"""The files of a validation: summary.json, the triangle plot and report.html."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from getdist import MCSamples

from cobaya_dali.files.archive import plain
from cobaya_dali.files.paths import write_text
from cobaya_dali.forecast import plots
from cobaya_dali.forecast.draws import as_getdist
from cobaya_dali.posterior.quantiles import LEVELS
from cobaya_dali.validate.compare import Summary
from cobaya_dali.validate.ensemble import TRUSTED_LENGTH
from cobaya_dali.validate.measure import Method, Validation
from cobaya_dali.validate.page import best_fit_of, write_page

KINDS = {
    "emcee": "emcee on the exact likelihood",
    "chains": "existing chains of the exact likelihood",
    "importance": "importance weights from exact calls",
}


def headline(validation: Validation) -> str:
    """The verdict in one sentence."""
    shifts, reference = validation.methods["dali"].shifts, validation.reference
    name = validation.prior.names[np.abs(shifts.values).max(axis=0).argmax()]
    finding = (
        f"its quantiles differ from those of {KINDS[reference.kind]} by up to "
        f"{shifts.error:.2f} ± {shifts.error_noise:.2f} σ (in {name})"
    )
    if validation.verdict == "reliable":
        noise = "" if shifts.significant.any() else ", which Monte Carlo noise explains"
        return f"The surrogate is reliable: {finding}{noise}."
    if validation.verdict == "unchecked":
        weakness = "is too noisy" if reference.converged else "has not converged enough"
        return f"The surrogate is unchecked: {finding}, but that reference {weakness} to tell."
    advice = "do not use its contours" if validation.verdict == "unreliable" else "use it with care"
    misfit = f"its χ² is off by {validation.misfit:.1f} r.m.s."
    return f"The surrogate is {validation.verdict}, so {advice}: {finding}, and {misfit}"


def summary_of(validation: Validation) -> dict[str, Any]:
    surrogate, reference, names = validation.surrogate, validation.reference, validation.prior.names
    dali = validation.methods["dali"]
    return plain(
        {
            "verdict": validation.verdict,
            "headline": headline(validation),
            "error": dali.shifts.error,
            "error_noise": dali.shifts.error_noise,
            "chi2_misfit": validation.misfit,
            "quantile_levels": LEVELS,
            "reference": {
                "kind": reference.kind,
                "converged": reference.converged,
                "details": reference.words,
                "ess": reference.ess,
                "calls": reference.calls,
                "seconds": reference.seconds,
                "parameters": _by_parameter(reference.summary, names),
            },
            **{name: _method(method, names) for name, method in validation.methods.items()},
            "applicability": validation.applicability,
            "surrogate": {
                "form": surrogate.form,
                "order": surrogate.order,
                "calls": surrogate.n_calls,
                "own_verdict": str(surrogate.assessment),
                "provenance": surrogate.provenance,
            },
        }
    )


def _by_parameter(summary: Summary, names: tuple[str, ...]) -> dict[str, dict[str, Any]]:
    return {
        name: {
            "quantiles": values[:4],
            "mean": values[4],
            "mean_noise": errors[4],
            "width": values[5],
            "width_noise": errors[5],
        }
        for name, values, errors in zip(names, summary.values.T, summary.errors.T, strict=True)
    }


def _method(method: Method, names: tuple[str, ...]) -> dict[str, Any]:
    shifts, parameters = method.shifts, _by_parameter(method.summary, names)
    for j, entry in enumerate(parameters.values()):
        entry.update(
            shifts=shifts.values[:, j],
            shift_noise=shifts.noise[:, j],
            significant=shifts.significant[:, j],
        )
    return {
        "error": shifts.error,
        "significant": shifts.significant.any(),
        "ess": method.chain.ess,
        "sampling_seconds": method.seconds,
        "parameters": parameters,
    }


def write_report(validation: Validation, folder: Path, title: str) -> None:
    summary = summary_of(validation)
    reference = validation.reference
    surrogate = validation.surrogate
    write_text(folder / "summary.json", json.dumps(summary, indent=1))
    posteriors = _posteriors(validation)
    styles = [(plots.GREY, "-", True), (plots.ORANGE, "--", False), (plots.BLUE, "-", False)]
    figures = {
        "triangle": plots.triangle(
            posteriors, validation.prior.names, styles, best_fit_of(surrogate)
        ),
        "chi2": plots.chi2_plot(*validation.chi2),
        "history": plots.history_plot(
            surrogate.assessment.history, surrogate.n_calls, summary["error"]
        ),
    }
    if reference.history:
        figures["convergence"] = plots.convergence_plot(reference.history, TRUSTED_LENGTH)
    labels = {name: validation.params[name].get("latex", "") for name in validation.prior.names}
    values = {"title": title, "summary": summary, "kind": KINDS[reference.kind], "labels": labels}
    write_page("report.html", folder, surrogate, posteriors[-1], figures, **values)


def _posteriors(validation: Validation) -> list[MCSamples]:
    reference, methods = validation.reference, validation.methods
    drawn, rough = reference.weights > 0, reference.kind == "importance"
    kind = f"rough: {reference.calls} weighted calls" if rough else reference.kind
    layers = [
        (reference.points[drawn], reference.weights[drawn], f"exact ({kind})"),
        (methods["fisher"].chain.points, None, "Fisher"),
        (methods["dali"].chain.points, None, f"DALI ({validation.surrogate.n_calls} calls)"),
    ]
    return [as_getdist(x, w, validation.prior, validation.params, label) for x, w, label in layers]
