"""The best fits and the profiles of the whole model, from those of each of its peaks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from cobaya_dali.active.maxima import Pursuit
from cobaya_dali.core.modes import Cells
from cobaya_dali.evaluate.cache import Call, points_of
from cobaya_dali.posterior.profile import DEEPEST, Profile, on_made_up_edge, on_pole, profile_from
from cobaya_dali.results.assembly import Built
from cobaya_dali.results.chain import exact_columns
from cobaya_dali.results.posterior import Joined

# A row of a chain, by column.
Row = dict[str, float]

# What is maximised: whether it has the prior, and the column of minus its logarithm, or twice that.
KINDS = {"likelihood": (False, "chi2"), "posterior": (True, "minuslogpost")}
# Noise of this size in χ² takes a value 0.1 off about once in a hundred.
NOTED_NOISE = 0.04
# A profile that exact calls undercut is traced again, so many times at most.
RETRACINGS = 2
UNDERCUT = "An exact call lies below it, so it misses a minimum, and its intervals are too short."
UNFITTED = (
    "The search met a high point that could not be fitted, where a better fit may lie: raise "
    "`max_calls`, or run `minimize` too."
)


class Maxima:
    """Every peak counts here, whatever its mass."""

    def __init__(self, joined: Joined, rng: np.random.Generator) -> None:
        self._first, ledger = joined.first, joined.first.ledger.calls
        light = joined.contenders()
        peaks = [*joined.peaks, *((built, frame) for built, frame in light if built)]
        self._unfitted = [UNFITTED] if any(built is None for built, _ in light) else []
        builds = [built for built, _ in peaks] or [joined.first]
        cells = np.zeros(len(ledger.all))
        if len(peaks) > 1:
            cells = Cells(tuple(frame for _, frame in peaks))(points_of(ledger.all))
        self._pursuits = [
            Pursuit(built, ledger, _calls_of(built, list(compress(ledger.all, cells == k))), rng)
            for k, built in enumerate(builds)
        ]
        self._unconfirmed = [
            (kind, pursuit)
            for kind, (with_prior, _) in KINDS.items()
            for pursuit in self._pursuits
            if not (self._is_repeat(with_prior) or pursuit.peak(with_prior=with_prior))
        ]

    def best(self, kind: str) -> Row:
        """At an exact call: the peak of the "likelihood" or of the "posterior"."""
        rows = (self._row(pursuit, kind) for pursuit in self._pursuits)
        return min(rows, key=lambda row: row[KINDS[kind][1]])

    def profile(self, name: str) -> Profile:
        branches = {pursuit: pursuit.branches(name) for pursuit in self._near("likelihood")}
        for attempt in range(1 + RETRACINGS):
            best, noise = self.best("likelihood"), self._noise
            own = [branch for some in branches.values() for branch in some]
            # A noisy call is no zero for a curve that is fitted to many.
            zero = None if noise else {like: best[f"chi2__{like}"] for like in own[0].chi2}
            profile = profile_from(name, own, self._first.prior, zero)
            below = {p: x for p in branches if len(x := p.undercutting(profile, best["chi2"]))}
            if not below or attempt == RETRACINGS:
                break
            for pursuit, points in below.items():
                pursuit.refit(points)
                branches[pursuit] = pursuit.branches(name)
        notes = [UNDERCUT] * bool(below) + self._unfitted
        if noise > NOTED_NOISE:
            notes.append(
                f"The model scatters by {noise:.2f} in chi2, so this is a fit through its calls, "
                "and may be off by as much: raise its accuracy settings."
            )
        return replace(profile, notes=(*notes, *profile.notes))

    def doubts(self) -> Iterator[str]:
        """Why the best fits may mislead."""
        prior = self._first.prior
        yield from self._unfitted
        for kind in dict.fromkeys(k for k, p in self._unconfirmed if p in self._near(k)):
            yield f"The peak of the {kind} is not confirmed, and may lie higher."
        fit, mode = (np.array([self.best(kind)[n] for n in prior.names]) for kind in KINDS)
        if names := on_made_up_edge(fit, prior):
            yield (
                f"The best fit stops 5 sigma out in the prior of {', '.join(names)}, as "
                "`minimize` does: the likelihood alone goes on rising."
            )
        if names := on_pole(mode, prior):
            yield (
                f"The posterior has no peak, as the prior of {', '.join(names)} is infinite where "
                "it ends up: use the likelihood's."
            )
        if self._noise > NOTED_NOISE:
            yield (
                f"The best fit's chi2 is that of one call, and the model scatters by "
                f"{self._noise:.2f}: raise its accuracy settings."
            )

    @property
    def _noise(self) -> float:
        return max(pursuit.noise for pursuit in self._near("likelihood"))

    def _is_repeat(self, with_prior: bool) -> bool:
        """Under a flat prior, the posterior's peak is the likelihood's."""
        return with_prior and self._first.prior.is_flat

    def _row(self, pursuit: Pursuit, kind: str) -> Row:
        with_prior = KINDS[kind][0] and not self._is_repeat(True)
        table = exact_columns(self._first, [pursuit.best(with_prior=with_prior)])
        return {name: float(column[0]) for name, column in table.items()}

    def _near(self, kind: str) -> list[Pursuit]:
        """Those whose peaks are high enough to show in a profile."""
        factor, column = 1 + KINDS[kind][0], KINDS[kind][1]
        chi2 = factor * np.array([self._row(pursuit, kind)[column] for pursuit in self._pursuits])
        return list(compress(self._pursuits, chi2 < chi2.min() + DEEPEST))


def _calls_of(built: Built, in_cell: Sequence[Call]) -> list[Call]:
    """The calls in a mode's cell, which is never left with too few: or else those of its build."""
    return list(in_cell) if len(in_cell) > 2 * len(built.prior.names) else built.ledger.calls.all
