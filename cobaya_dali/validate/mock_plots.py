"""The report's figures for the tests of a model, from the entries of <output>.tests.json."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import chdtr

from cobaya_dali.core.significance import given_in
from cobaya_dali.forecast.plots import BLUE, GREY, ORANGE, new_axes


def figures_of(tests: Mapping[str, Any]) -> Iterator[tuple[str, Figure | None]]:
    """Each test in words, and its figure if it has one."""
    drawing = {"histogram": _mocks, "belt": _belt, "residuals": _residuals}
    for words, entry in given_in(tests):
        yield words, next((draw(entry) for key, draw in drawing.items() if key in entry), None)


def _mocks(entry: Mapping[str, Any]) -> Figure:
    figure, axes = new_axes(r"$\Delta\chi^2$", "share of the mocks in a bin")
    edges, shares = (np.array(entry["histogram"][key]) for key in ("edges", "shares"))
    axes.stairs(shares, edges, color=BLUE, fill=True, alpha=0.6, label="mocks")
    wilks = np.diff(chdtr(len(entry["fixed"]), edges))
    axes.plot((edges[1:] + edges[:-1]) / 2, wilks, "--", color=GREY, label="Wilks")
    axes.axvline(entry["delta_chi2"], color=ORANGE, lw=2, label="the data")
    axes.set_yscale("log")
    axes.legend(frameon=False)
    return figure


def _belt(entry: Mapping[str, Any]) -> Figure:
    (figure, axes), belt = (
        new_axes(entry["name"].replace("$", ""), r"$\Delta\chi^2$"),
        entry["belt"],
    )
    for level, alpha in (("95", 0.2), ("68", 0.4)):
        label = f"{level} % of the mocks"
        axes.fill_between(belt["values"], belt[level], color=BLUE, alpha=alpha, lw=0, label=label)
        for end in entry[level]:
            axes.axvline(end, color=GREY, lw=0.6)
    axes.plot(
        belt["profile"]["values"],
        belt["profile"]["delta_chi2"],
        color=ORANGE,
        lw=2,
        label="the data",
    )
    axes.set(xlim=(belt["values"][0], belt["values"][-1]), ylim=(0, 8))
    axes.legend(frameon=False, loc="upper center")
    return figure


def _residuals(entry: Mapping[str, Any]) -> Figure:
    figure, axes = new_axes("index", "whitened residual at the best fit")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.axhspan(-1, 1, color=GREY, alpha=0.2, lw=0)
    axes.plot(entry["residuals"], ".", color=BLUE, ms=6 if entry["data"] < 100 else 2)
    return figure
