"""The report of a finished run, with no reference and no new call."""

from collections.abc import Sequence
from pathlib import Path

from cobaya_dali.errors import DALIError
from cobaya_dali.forecast import plots
from cobaya_dali.forecast.periodic import unwrapped
from cobaya_dali.posterior.quantiles import LEVELS, Marginals
from cobaya_dali.validate.columns import BOOKKEEPING
from cobaya_dali.validate.finished import Finished, drawable
from cobaya_dali.validate.page import best_fit_of, write_page


def write_run_report(run: Finished, params: Sequence[str] | None, folder: Path) -> None:
    if (surrogate := run.surrogate) is None:
        raise DALIError(
            f"The chain of {run.label} is not that of a saved surrogate, which a report needs. "
            "`cobaya-dali compare` draws any chain."
        )
    (posterior,), names = unwrapped([run.posterior]), drawable([run], params or surrogate.names)
    figures = {
        "triangle": plots.triangle([run.posterior], names, plots.styles(1), best_fit_of(surrogate)),
        "history": plots.history_plot(surrogate.assessment.history, surrogate.n_calls, None),
    }
    columns = posterior.getMeans(), posterior.getVars() ** 0.5
    quantiles = Marginals(posterior.samples).quantiles(posterior.weights)
    rows = {
        name: [column[index] for column in (*columns, *quantiles)]
        for name, index in posterior.index.items()
        if not name.startswith(BOOKKEEPING)
    }
    values = {"title": run.label, "rows": rows, "undefined": run.undefined, "levels": LEVELS}
    write_page("run.html", folder, surrogate, posterior, figures, **values)
