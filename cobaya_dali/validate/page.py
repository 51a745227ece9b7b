"""What the reports share: their page, and the section on best fits, profiles and modes."""

import base64
import io
import json
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from getdist import MCSamples
from matplotlib.figure import Figure

from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.files.archive import plain
from cobaya_dali.files.paths import write_text
from cobaya_dali.files.text import rounded
from cobaya_dali.forecast import plots
from cobaya_dali.posterior.profile import Profile
from cobaya_dali.validate.measure import in_time_units
from cobaya_dali.validate.mock_plots import figures_of


def best_fit_of(surrogate: Surrogate) -> dict[str, float]:
    return dict(surrogate.provenance.get("best_fit", {}).get("likelihood", {}))


def profiles_of(surrogate: Surrogate) -> list[Profile]:
    return [
        Profile(
            kept["name"],
            np.array(kept["values"]),
            np.array(kept["delta_chi2"]),
            {name: np.array(values) for name, values in kept["parts"].items()},
            tuple(kept["notes"]),
        )
        for kept in surrogate.provenance.get("profiles", ())
    ]


def write_page(
    template: str,
    folder: Path,
    surrogate: Surrogate,
    posterior: MCSamples,
    figures: Mapping[str, Figure],
    **values: Any,
) -> None:
    """report.html, and the figure "triangle" as PNG and PDF beside it."""
    for extension in ("png", "pdf"):
        plots.save_figure(figures["triangle"], folder / f"triangle.{extension}")
    loader = jinja2.PackageLoader("cobaya_dali", "validate")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters.update(duration=in_time_units, with_noise=_with_noise, rounded=rounded)
    page = environment.get_template(template).render(
        saved=surrogate,
        best_fit=best_fit_of(surrogate),
        profiles=[(p, _encoded(plots.profile_plot(p, posterior))) for p in profiles_of(surrogate)],
        tests=[
            (words, f and _encoded(f))
            for words, f in figures_of(surrogate.provenance.get("tests", {}))
        ],
        widths=dict(
            zip(
                posterior.index,
                posterior.getVars()[list(posterior.index.values())] ** 0.5,
                strict=True,
            )
        ),
        images={name: _encoded(figure) for name, figure in figures.items()},
        provenance=json.dumps(plain(surrogate.provenance), indent=1, ensure_ascii=False),
        bibtex=(resources.files("cobaya_dali") / "plugins" / "dali.bibtex").read_text("utf-8"),
        **values,
    )
    write_text(folder / "report.html", page)


def _with_noise(value: float, noise: float, width: float) -> str:
    """A value and its Monte Carlo error, to a hundredth of the posterior's `width` or finer."""
    digits = 2 - int(np.floor(np.log10(width)))
    if not 0 <= digits <= 7:
        return (
            f"{value:.{int(np.clip(digits + np.log10(abs(value) + 1e-300), 2, 12))}e} ± {noise:.0e}"
        )
    return f"{value:.{digits}f} ± {noise:.{digits}f}"


def _encoded(figure: Figure) -> str:
    buffer = io.BytesIO()
    with plots.without_tex():
        figure.savefig(buffer, format="png", dpi=130, bbox_inches="tight")
    return base64.b64encode(buffer.getvalue()).decode()
