"""A profile likelihood: the lowest of its branches, its intervals, and what may upset them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.significance import intervals_in_words
from cobaya_dali.errors import DALIError
from cobaya_dali.files.text import rounded
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.tuning import Maximisation

# The Δχ² of the usual intervals.
THRESHOLDS = {"68%": 1.0, "95%": 3.84}
# An unbounded prior ends at this tail probability, as in Cobaya's `minimize`.
TAIL = 2.5e-7


def box_of(prior: Prior) -> tuple[Array, Array]:
    low, high = (np.array([pdf.ppf(u) for pdf in prior.pdfs]) for u in (TAIL, 1 - TAIL))
    lower, upper = prior.lower, prior.upper
    return np.where(np.isfinite(lower), lower, low), np.where(np.isfinite(upper), upper, high)


def on_made_up_edge(point: Array, prior: Prior) -> list[str]:
    """The parameters in which `point` lies at the end of an unbounded prior."""
    ends = np.where(np.isinf([prior.lower, prior.upper]), box_of(prior), np.inf)
    touching = np.abs(ends - point).min(axis=0) < Maximisation.ON_BOUND * prior.widths
    return [name for name, on in zip(prior.names, touching, strict=True) if on]


def on_pole(point: Array, prior: Prior) -> list[str]:
    """The parameters in which `point` lies where the density of their prior has no bound."""
    with np.errstate(all="ignore"):
        rises = [
            pdf.logpdf(x)
            - pdf.logpdf(x + np.array([-1, 1]) * 1e-3 * np.ptp(pdf.ppf([0.25, 0.75]))).max()
            for pdf, x in zip(prior.pdfs, point, strict=True)
        ]
    return [name for name, rise in zip(prior.names, rises, strict=True) if rise > Maximisation.POLE]


@dataclass(frozen=True, eq=False)
class Profile:
    """`delta_chi2` from the best fit at rising `values` of `name`, and its `parts` by likelihood.

    `notes` say why it, or its intervals, may mislead.
    """

    name: str
    values: Array
    delta_chi2: Array
    parts: Mapping[str, Array]
    notes: tuple[str, ...] = ()

    @property
    def best(self) -> float:
        return float(self.values[self.delta_chi2.argmin()])

    def interval(self, delta_chi2: float = 1.0) -> tuple[float, float]:
        """The outermost values within `delta_chi2`, or the bounds that end the profile."""
        ends = self.delta_chi2[[0, -1]]
        if (
            (ends > Maximisation.DEEPEST - 1)
            & (ends < delta_chi2)
            & (delta_chi2 > Maximisation.DEEPEST)
        ).any():
            raise DALIError(
                f"A profile ends at a delta chi2 of {Maximisation.DEEPEST:g}. Ask for no more."
            )
        roots, level = np.sqrt(np.maximum(self.delta_chi2, 0)), np.sqrt(delta_chi2)
        inside = np.flatnonzero(roots <= max(level, roots.min()))
        pairs = (
            [inside[0], max(inside[0] - 1, 0)],
            [inside[-1], min(inside[-1] + 1, len(roots) - 1)],
        )
        low, high = (float(np.interp(level, roots[pair], self.values[pair])) for pair in pairs)
        return low, high

    def __str__(self) -> str:
        ends = {label: self.interval(level) for label, level in THRESHOLDS.items()}
        best = rounded(self.best, np.ptp(ends["68%"]) / 2)
        return " ".join(
            [f"Profile of {self.name}: best {best}; {intervals_in_words(ends)}.", *self.notes]
        )

    def as_table(self) -> str:
        names = [self.name, "delta_chi2", *(f"delta_chi2__{name}" for name in self.parts)]
        rows = np.column_stack([self.values, self.delta_chi2, *self.parts.values()])
        lines = [" ".join(f"{value:17.10g}" for value in row) for row in rows]
        return "\n".join([f"# {' '.join(names)}", *lines, f"# {self}", ""])


@dataclass(frozen=True, eq=False)
class Branch:
    """A path's `points` (N, p), with the quantity's `values` and each likelihood's `chi2`."""

    points: Array
    values: Array
    chi2: Mapping[str, Array]
    notes: tuple[str, ...] = ()

    @property
    def total(self) -> Array:
        return np.sum(list(self.chi2.values()), axis=0)

    def at(self, values: Array) -> "Branch":
        """By linear interpolation; χ² is infinite beyond its ends."""
        order = np.argsort(self.values, kind="stable")
        own = self.values[order]
        points = np.transpose([np.interp(values, own, column) for column in self.points[order].T])
        chi2 = {n: np.interp(values, own, v[order], np.inf, np.inf) for n, v in self.chi2.items()}
        return Branch(points, values, chi2, self.notes)


def profile_from(
    name: str, branches: Sequence[Branch], prior: Prior, best: Mapping[str, float] | None = None
) -> Profile:
    """The lowest of the `branches`, from each likelihood's χ² at the `best` fit or its own least.

    The values of a periodic parameter are in one piece about the best, so they may pass a bound.
    """
    period = prior.periods[prior.names.index(name)] if name in prior.names else 0.0
    if period:
        branches = _repeated(branches, prior, prior.names.index(name))
    values = _nodes(branches)
    middles = _lowest(branches, (values[1:] + values[:-1]) / 2)
    gaps = np.isinf(middles.total) & (
        np.diff(values) > Maximisation.MEETING * (period or np.ptp(values))
    )
    is_closed = bool(period) and not (gaps & (np.diff(values) < period)).any()
    if period:
        rows = _one_turn(_lowest(branches, values), gaps, prior, prior.names.index(name))
        values, gaps = values[rows], gaps[rows[:-1]]
    whole = _lowest(branches, values)
    best = best or {like: column[whole.total.argmin()] for like, column in whole.chi2.items()}
    parts = {like: column - best[like] for like, column in whole.chi2.items()}
    # An interpolated point may undercut the best exact one by a hair.
    depths = np.maximum(np.sum(list(parts.values()), axis=0), 0)
    notes = _notes(name, whole.points, depths - depths.min(), gaps, prior, is_closed)
    return Profile(name, values, depths, parts, (*whole.notes, *notes))


def _lowest(branches: Sequence[Branch], values: Array) -> Branch:
    each = [branch.at(values) for branch in branches]
    chosen = np.argmin([one.total for one in each], axis=0), np.arange(len(values))
    chi2 = {n: np.array([one.chi2[n] for one in each])[chosen] for n in each[0].chi2}
    notes = tuple(dict.fromkeys(note for one in each for note in one.notes))
    return Branch(np.array([one.points for one in each])[chosen], values, chi2, notes)


def _nodes(branches: Sequence[Branch]) -> Array:
    """The branches' own values, and those at which one takes over from another."""
    values = np.unique(np.concatenate([branch.values for branch in branches]))
    totals = np.array([branch.at(values).total for branch in branches])
    chosen, crossings = totals.argmin(axis=0), []
    for i in np.flatnonzero(np.diff(chosen)):
        ends = totals[chosen[i : i + 2], i : i + 2]
        if np.isfinite(ends).all():
            crossings.append(np.interp(0, ends[0] - ends[1], values[i : i + 2]))
    return np.unique([*values, *crossings])


def _repeated(branches: Sequence[Branch], prior: Prior, column: int) -> list[Branch]:
    """Copies of each branch, over two periods on both sides of the input's own."""
    copies = []
    for branch in branches:
        first = branch.points[:1]
        home = (prior.wrapped(first) - first)[0, column]
        shifts = home + prior.periods[column] * np.arange(-2, 3)
        copies += [replace(branch, values=branch.values + shift) for shift in shifts]
    return copies


def _one_turn(repeated: Branch, gaps: Array, prior: Prior, column: int) -> Array:
    """The rows of the period about the best value, which is cut at its widest gap or its crest."""
    values, totals, period = repeated.values, repeated.total, prior.periods[column]
    best = prior.wrapped(repeated.points[[totals.argmin()]])[0, column]
    ahead = np.flatnonzero((values >= best - 1e-9 * period) & (values < best + period))
    widths = np.append(np.diff(values) * gaps, 0)[ahead]
    cut = values[ahead[(widths if widths.any() else totals[ahead]).argmax()]]
    # An open profile has no row on the far side of its gap.
    low = cut - period + (-1e-9 + Maximisation.MEETING * widths.any()) * period
    return np.flatnonzero((values >= low) & (values <= cut))


def _notes(
    name: str, points: Array, depths: Array, gaps: Array, prior: Prior, is_closed: bool
) -> Iterator[str]:
    """What the prior does to a profile. One that `is_closed` is a whole circle, with no end."""
    for side, i in () if is_closed else (("lower", 0), ("upper", -1)):
        if depths[i] < Maximisation.DEEPEST - 1:
            made_up = " (5 sigma out in its prior)" * (name in on_made_up_edge(points[i], prior))
            yield (
                f"Its {side} end meets a bound{made_up}, near which the usual thresholds of chi2 "
                "do not give their stated coverage; `feldman_cousins` does."
            )
    inside = np.flatnonzero(depths <= THRESHOLDS["95%"])
    if is_closed and len(inside) == len(depths):
        yield (
            f"Its delta chi2 stays below {depths.max():.2f} all round the circle, so an interval "
            "for more is the whole period."
        )
    if np.diff(inside).max(initial=1) > 1 or gaps[inside[0] : inside[-1]].any():
        yield "It has separate minima, and an interval spans the gaps between them."
    distances = np.minimum(*(np.abs(points[inside] - end).min(axis=0) for end in box_of(prior)))
    touching = distances < Maximisation.ON_BOUND * np.ptp(points, axis=0) / 6 + 1e-5 * prior.widths
    touching &= prior.periods == 0
    if others := [n for n, on in zip(prior.names, touching, strict=True) if on and n != name]:
        yield f"A bound holds {', '.join(others)} along it, which also upsets the usual thresholds."
    yield from ignored_priors(prior, points)


def ignored_priors(prior: Prior, points: Array) -> Iterator[str]:
    """Notes on those that look like data at `points`, and do not count."""
    normal = (n for n, pdf in zip(prior.names, prior.pdfs, strict=True) if pdf.dist.name == "norm")
    if shaped := [name for name in normal if name not in prior.counted]:
        yield f"It ignores the Gaussian prior of {', '.join(shaped)}; `profile_priors` counts that."
    if set(prior.not_flat(points)) & set(prior.external_names) - set(prior.counted):
        yield (
            "It ignores the shape of an external prior, and may lack a minimum that this prior "
            "has hidden from the search for modes; `profile_priors` counts that."
        )
