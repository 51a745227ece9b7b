"""Plots that read in grey print and without colour vision, and need no TeX."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from cobaya.log import NoLogging
from getdist import MCSamples, plots
from matplotlib.figure import Figure

from cobaya_dali.arrays import Array
from cobaya_dali.core.assessment import RELIABLE_ERROR
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.files.paths import PathName, replacing
from cobaya_dali.forecast.draws import Source, loaded, samples
from cobaya_dali.forecast.periodic import beside, centre_on, unwrapped
from cobaya_dali.posterior.profile import THRESHOLDS, Profile

# Okabe and Ito's palette; each colour also has a line style of its own.
BLUE, ORANGE, GREY = "#0072B2", "#E69F00", "#8c8c8c"
COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#000000", "#D55E00", "#56B4E9")
LINES = ("-", "--", "-.", ":")


# A posterior's colour and line, and whether it is filled.
Style = tuple[str, str, bool]


def styles(count: int) -> list[Style]:
    return [(COLOURS[i % len(COLOURS)], LINES[i % len(LINES)], i == 0) for i in range(count)]


@contextmanager
def without_tex() -> Iterator[None]:
    with plt.rc_context({"text.usetex": False}):
        yield


def triangle(
    posteriors: Sequence[MCSamples],
    names: Sequence[str],
    styles: Sequence[Style],
    marked: Mapping[str, float] | None = None,
) -> Figure:
    """A getdist triangle, with a star at the point `marked`."""
    posteriors = unwrapped(posteriors)
    marked = {name: beside(posteriors[0], name, x) for name, x in (marked or {}).items()}
    colours, lines, filled = map(list, zip(*styles, strict=True))
    plotter = plots.get_subplot_plotter(width_inch=float(np.clip(3 + 1.1 * len(names), 6, 16)))
    plotter.settings.legend_fontsize = 14
    plotter.settings.figure_legend_frame = False
    plotter.settings.axis_tick_x_rotation = 45 if len(names) > 4 else 0
    # getdist warns of each fallback in its choice of a bandwidth.
    with without_tex(), NoLogging():
        plotter.triangle_plot(
            posteriors,
            list(names),
            filled=filled,
            contour_colors=colours,
            contour_ls=lines,
            contour_lws=[1.3] * len(styles),
            line_args=[{"color": c, "ls": line, "lw": 3 if f else 1.3} for c, line, f in styles],
            legend_labels=[str(one.label).replace("$", r"\$") for one in posteriors],
            legend_loc="upper right",
        )
    for (row, column), axes in np.ndenumerate(plotter.subplots):
        if axes is not None and marked and {names[row], names[column]} <= set(marked):
            if row == column:
                axes.axvline(marked[names[row]], color="black", ls=":", lw=1)
            else:
                axes.plot(
                    marked[names[column]],
                    marked[names[row]],
                    "*",
                    color="black",
                    mec="white",
                    ms=13,
                    zorder=99,
                )
    if len(names) == 1:
        # One panel leaves no empty corner, so the legend goes beside it.
        plotter.legend.set_loc("upper left")
        plotter.legend.set_bbox_to_anchor((1.02, 1), transform=plotter.subplots[0, 0].transAxes)
    plt.close(plotter.fig)
    return plotter.fig


def save_figure(figure: Figure, path: PathName) -> None:
    with replacing(path) as scratch, without_tex():
        if (kind := scratch.suffix[1:].lower()) not in figure.canvas.get_supported_filetypes():
            raise DALIError(f"Cannot save a plot as '{path}'. End its name in .png, .pdf or .svg.")
        figure.savefig(scratch, format=kind, dpi=130, bbox_inches="tight")


def triangle_plot(
    surrogates: Source | Sequence[Source],
    path: PathName | None = None,
    *,
    labels: Sequence[str] | None = None,
    params: Sequence[str] | None = None,
) -> Figure:
    """The posteriors of several surrogates in one triangle plot, saved to `path` if given."""
    single = isinstance(surrogates, Surrogate | str | PathLike)
    saved = [loaded(one) for one in ([surrogates] if single else surrogates)]  # type: ignore[union-attr,arg-type]
    labels = labels or [" + ".join(like.name for like in one.likelihoods) for one in saved]
    if len(labels) != len(saved):
        raise DALIError(
            f"There are {len(labels)} labels for {len(saved)} surrogates. Give one each."
        )
    sampled = list(dict.fromkeys(name for one in saved for name in one.names))
    posteriors = [samples(one, label=label) for one, label in zip(saved, labels, strict=True)]
    for name in params or ():
        require_known(name, dict.fromkeys(n for one in posteriors for n in one.index), "parameter")
    figure = triangle(posteriors, params or sampled, styles(len(saved)))
    if path is not None:
        save_figure(figure, path)
    return figure


def new_axes(xlabel: str, ylabel: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.6, 3.4), layout="constrained")
    return figure, figure.add_subplot(xlabel=xlabel, ylabel=ylabel)


def chi2_plot(exact: Array, approximate: Array) -> Figure:
    """Δχ² from the best point, on the surrogate against the exact model."""
    figure, axes = new_axes(r"exact $\Delta\chi^2$", r"surrogate $\Delta\chi^2$")
    top = 1.1 * exact.max()
    axes.plot([0, top], [0, top], color=GREY, lw=1, label="equal")
    axes.plot(
        exact, np.minimum(approximate, 2 * top), ".", color=BLUE, ms=3, label="reference points"
    )
    axes.legend(frameon=False)
    return figure


def profile_plot(profile: Profile, posterior: MCSamples) -> Figure:
    """A profile and its parts by likelihood, beside the marginal posterior on the same scale."""
    figure, axes = new_axes(profile.name, r"$\Delta\chi^2$")
    axes.plot(profile.values, profile.delta_chi2, color=BLUE, lw=2.2, label="profile")
    if profile.name in posterior.index:
        if profile.name in posterior.ranges.periodic:
            posterior = posterior.copy()
            centre_on(posterior, profile.name, (profile.values.min() + profile.values.max()) / 2)
        with NoLogging():
            density = posterior.get1DDensity(profile.name)
        depths = -2 * np.log(np.maximum(density.P / density.P.max(), 1e-9))
        axes.plot(density.x, depths, "--", color=ORANGE, label="marginal, -2 ln P")
    parts = profile.parts if len(profile.parts) > 1 else {}
    for (name, values), (colour, line, _) in zip(
        parts.items(), styles(2 + len(parts))[2:], strict=True
    ):
        axes.plot(profile.values, values, color=colour, ls=line, lw=1, label=name.replace("$", ""))
    for level in THRESHOLDS.values():
        axes.axhline(level, color=GREY, lw=0.5)
    axes.set_ylim(min([0, *(values.min() for values in parts.values())]) - 0.3, 10)
    axes.legend(frameon=False, fontsize=7, loc="upper center")
    return figure


def history_plot(
    history: Sequence[tuple[int, float]], calls: int, measured: float | None
) -> Figure:
    figure, axes = new_axes("model calls", r"error in $\sigma$")
    if history:
        counts, estimates = np.transpose(history)
        axes.plot(
            counts, np.maximum(estimates, 1e-3), "o-", color=BLUE, label="estimated in the build"
        )
    if measured is not None:
        axes.plot(calls, measured, "s", color=ORANGE, mec="black", label="measured here")
    axes.axhline(RELIABLE_ERROR, color=GREY, ls=":", label="limit of reliable")
    axes.set(yscale="log", xlim=(0, 1.1 * calls))
    axes.legend(frameon=False, fontsize=8)
    return figure


def convergence_plot(history: Sequence[tuple[int, float]], trusted: int) -> Figure:
    figure, axes = new_axes("steps of each walker", "autocorrelation time")
    steps, times = np.transpose(history)
    axes.plot(steps, times, "o-", color=BLUE, label="estimate")
    axes.plot(
        [0, steps[-1]],
        [0, steps[-1] / trusted],
        ":",
        color=GREY,
        label=f"trusted below steps / {trusted}",
    )
    axes.set_ylim(0, 2 * times.max())
    axes.legend(frameon=False, fontsize=8)
    return figure
