"""The report of a finished run, with no reference and no new call."""

from collections.abc import Sequence
from pathlib import Path

from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.forecast import plots
from cobaya_dali.posterior.quantiles import LEVELS, Marginals
from cobaya_dali.validate.finished import Finished
from cobaya_dali.validate.page import best_fit_of, write_page


def write_run_report(run: Finished, params: Sequence[str] | None, folder: Path) -> None:
    if (surrogate := run.surrogate) is None:
        raise DALIError(
            f"{run.label} has no surrogate file, which a report needs. "
            "`cobaya-dali compare` draws any chain."
        )
    posterior = run.posterior
    for name in params or ():
        require_known(name, posterior.index, "parameter")
    figures = {
        "triangle": plots.triangle(
            [posterior], params or surrogate.names, plots.styles(1), best_fit_of(surrogate)
        ),
        "history": plots.history_plot(surrogate.assessment.history, surrogate.n_calls, None),
    }
    columns = posterior.getMeans(), posterior.getVars() ** 0.5
    quantiles = Marginals(posterior.samples).quantiles(posterior.weights)
    rows = {
        name: [column[index] for column in (*columns, *quantiles)]
        for name, index in posterior.index.items()
        if not name.startswith(("chi2", "minuslog"))
    }
    write_page(
        "run.html", folder, surrogate, posterior, figures, title=run.label, rows=rows, levels=LEVELS
    )
