"""Several runs side by side: one triangle plot, and their limits as text and LaTeX."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cobaya.log import NoLogging

from cobaya_dali.core.significance import hypothesis_cells
from cobaya_dali.files.paths import write_text
from cobaya_dali.forecast import plots
from cobaya_dali.forecast.draws import plot_label
from cobaya_dali.forecast.periodic import unwrapped
from cobaya_dali.validate.finished import Finished, drawable

ABSENT = "-"


def write_comparison(runs: Sequence[Finished], params: Sequence[str] | None, prefix: Path) -> str:
    """Write `prefix` .png, .pdf, .txt and .tex, and return the text table."""
    labels = {p.name: p.label for run in runs[::-1] for p in run.posterior.paramNames.names}
    names = list(params or dict.fromkeys(name for run in runs for name in run.sampled))
    posteriors = [run.posterior for run in runs]
    figure = plots.triangle(posteriors, drawable(runs, names), plots.styles(len(runs)))
    for extension in ("png", "pdf"):
        plots.save_figure(figure, f"{prefix}.{extension}")
    # Each run's limits are about its own mean, wherever the others lie on the circle.
    runs = [replace(run, posterior=unwrapped([run.posterior])[0]) for run in runs]
    limits = [[_limits(run, name) for run in runs] for name in names]
    heading = ["", *(run.label for run in runs)]
    footing = [
        *_tests(runs),
        ["verdict", *(run.surrogate.verdict if run.surrogate else ABSENT for run in runs)],
        ["model calls", *(str(run.surrogate.n_calls) if run.surrogate else ABSENT for run in runs)],
    ]
    rows = [[name, *map(_as_text, row)] for name, row in zip(names, limits, strict=True)]
    write_text(f"{prefix}.txt", text := _text_table([heading, *rows, *footing]))
    rows = [
        [f"${cell}$" for cell in (labels.get(n) or plot_label(n, {}), *row)]
        for n, row in zip(names, limits, strict=True)
    ]
    write_text(
        f"{prefix}.tex",
        _latex_table(
            [list(map(_escaped, heading))], rows, [list(map(_as_latex, row)) for row in footing]
        ),
    )
    return text


def _tests(runs: Sequence[Finished]) -> list[list[str]]:
    """The rows of the runs' hypotheses, if any has one."""
    known = [run.surrogate.provenance if run.surrogate else {} for run in runs]
    entries = [own.get("tests", {}).get("hypothesis") for own in known]
    cells = [list(hypothesis_cells(entry).values()) if entry else None for entry in entries]
    labels = next((list(hypothesis_cells(entry)) for entry in entries if entry), [])
    return [
        [label, *(own[i] if own else ABSENT for own in cells)] for i, label in enumerate(labels)
    ]


def _limits(run: Finished, name: str) -> str:
    """getdist's 68 % limits in LaTeX; or its 95 % limit, where a bound leaves only one side."""
    if name in run.undefined:
        return r"{\rm undefined}"
    if name not in run.posterior.index:
        return ABSENT
    with NoLogging():
        text = run.posterior.getLatex([name], limit=1)[1][0]
        if text.lstrip().startswith(("<", ">")):
            return run.posterior.getLatex([name], limit=2)[1][0] + r"\ (95\%)"
    return str(text)


def _as_text(latex: str) -> str:
    for pattern, words in (
        (r"\^\{(\+[^}]*)\}_\{(-[^}]*)\}", r" \1 \2"),
        (r"\\cdot 10\^\{([^}]*)\}", r"e\1"),
        (r"\\pm ", " +- "),
        (r"\\rm |\\left|\\right|\\,|[\\{}]", ""),
    ):
        latex = re.sub(pattern, words, latex)
    return latex.strip()


def _text_table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "".join("   ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in rows)


def _latex_table(*blocks: list[list[str]]) -> str:
    body = ["".join(" & ".join(row) + " \\\\\n" for row in block) for block in blocks]
    columns = "l" + "c" * (len(blocks[0][0]) - 1)
    return "\\hline\n".join([f"\\begin{{tabular}}{{{columns}}}\n", *body, "\\end{tabular}\n"])


def _as_latex(text: str) -> str:
    symbols = {"delta chi2": r"$\Delta\chi^2$", "sigma": r"$\sigma$", "ln B": r"$\ln B$"}
    return symbols.get(text) or _escaped(text).replace("+-", r"$\pm$")


def _escaped(text: str) -> str:
    words = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    return re.sub(r"[&%$#_{}\\~^]", lambda found: words.get(found[0], f"\\{found[0]}"), text)
