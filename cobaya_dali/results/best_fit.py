"""The best fits and the profiles of the whole model, from the loop at each of its peaks."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from cobaya_dali.core.modes import Cells
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.objective import points_of
from cobaya_dali.evaluate.watch import Watch
from cobaya_dali.fit.errors import posterior_edge
from cobaya_dali.posterior.profile import (
    Profile,
    on_made_up_edge,
    on_pole,
    profile_from,
)
from cobaya_dali.results.basins import Basin
from cobaya_dali.results.local_maxima import KINDS, LocalMaxima, Row, chi2_of
from cobaya_dali.results.mode_search import ModeSearch, learn_in_cell
from cobaya_dali.results.posterior import WholePosterior
from cobaya_dali.seeds import Seed
from cobaya_dali.tuning import Maximisation
from cobaya_dali.verdict.issues import Code, Issue
from cobaya_dali.verdict.words import in_words

log = logging.getLogger("dali")

UNDERCUT = "An exact call lies below it, so it misses a minimum, and its intervals are too short."
NOISY = (
    "The model scatters by {:.2f} in chi2, so this is a fit through its calls, and may be off by "
    "as much: raise its accuracy settings."
)


@dataclass(frozen=True, eq=False)
class Maxima:
    """Those of all the `peaks`, whatever their mass; but for any that is `unfitted`."""

    peaks: Sequence[LocalMaxima]
    unfitted: bool
    seed: Seed

    @classmethod
    def of(cls, whole: WholePosterior) -> "Maxima":
        seed, search = whole.job.seed / "maxima", whole.search
        basins = [*search.learnt, *_contenders(search)] if search else []
        modes = [basin.mode for basin in basins if basin.mode] or list(whole.modes)
        calls = replace(modes[0].objective, prior=modes[0].prior.part(None)).calls
        cells = np.zeros(len(calls))
        if len(modes) > 1:
            cells = Cells(tuple(basin.cell for basin in basins if basin.mode))(points_of(calls))
        peaks = [
            LocalMaxima.of(mode, list(compress(calls, cells == k))) for k, mode in enumerate(modes)
        ]
        for kind in ["likelihood"] if modes[0].prior.is_flat else KINDS:
            peaks = [one.with_peak(kind, seed / kind / k) for k, one in enumerate(peaks)]
        return cls(peaks, any(basin.mode is None for basin in basins), seed)

    @property
    def top(self) -> int:
        """The peak that holds the best fit."""
        return int(np.argmin([chi2_of(one.best("likelihood")) for one in self.peaks]))

    @property
    def has_several(self) -> bool:
        """Whether more than one peak is high enough to matter."""
        return self.unfitted or len(self._near("likelihood")) > 1

    def with_peak(self, index: int, peak: LocalMaxima) -> "Maxima":
        return replace(self, peaks=[*self.peaks[:index], peak, *self.peaks[index + 1 :]])

    def best(self, kind: str) -> Row:
        return min((one.best(kind) for one in self.peaks), key=lambda row: chi2_of(row, kind))

    def with_profile(self, name: str) -> tuple[Profile, "Maxima"]:
        peaks, seed, branches = list(self.peaks), self.seed / "profile" / name, {}
        waiting = dict.fromkeys(self._near("likelihood"), np.empty(0))
        for attempt in range(1 + Maximisation.RETRACINGS):
            for k, below in waiting.items():
                own = peaks[k].refitted(below, seed / k) if len(below) else peaks[k]
                branches[k], peaks[k] = own.branches(name, seed / k / attempt)
            new, every = replace(self, peaks=peaks), [b for some in branches.values() for b in some]
            best, noise = new.best("likelihood"), new._noise
            # A noisy call is no zero for a curve that is fitted to many.
            zero = None if noise else {like: best[f"chi2__{like}"] for like in every[0].chi2}
            profile = profile_from(name, every, peaks[0].data.prior, zero)
            lower = {k: peaks[k].undercutting(profile, chi2_of(best)) for k in branches}
            if not (waiting := {k: points for k, points in lower.items() if len(points)}):
                break
        notes = [UNDERCUT] * bool(waiting) + [in_words(Issue(Code.PEAK_UNFITTED))] * self.unfitted
        notes += [NOISY.format(noise)] * (noise > Maximisation.NOTED_NOISE)
        return replace(profile, notes=(*notes, *profile.notes)), new

    def issues(self) -> list[Issue]:
        """Why the best fits may mislead."""
        prior, issues = self.peaks[0].data.prior, [Issue(Code.PEAK_UNFITTED)] * self.unfitted
        for kind in KINDS:
            if any(kind in self.peaks[k].unconfirmed for k in self._near(kind)):
                issues.append(Issue(Code.PEAK_UNCONFIRMED, facts={"kind": kind}))
        fit, mode = (np.array([self.best(kind)[name] for name in prior.names]) for kind in KINDS)
        if names := on_made_up_edge(fit, prior):
            issues.append(Issue(Code.PRIOR_EDGE, facts={"names": ", ".join(names)}))
        if names := on_pole(mode, prior):
            issues.append(Issue(Code.PRIOR_POLE, facts={"names": ", ".join(names)}))
        if self._noise > Maximisation.NOTED_NOISE:
            issues.append(Issue(Code.NOISY_BEST_FIT, facts={"noise": self._noise}))
        return issues

    @property
    def _noise(self) -> float:
        return max(self.peaks[k].noise for k in self._near("likelihood"))

    def _near(self, kind: str) -> list[int]:
        """The peaks that are high enough to show in a profile."""
        chi2 = np.array([chi2_of(one.best(kind), kind) for one in self.peaks])
        return np.flatnonzero(chi2 < chi2.min() + Maximisation.DEEPEST).tolist()


def _contenders(search: ModeSearch) -> list[Basin]:
    """Light peaks that may hold the best fit or a part of a profile; learnt, if they can be."""
    found, margin = list[Basin](), Maximisation.DEEPEST + posterior_edge(len(search.widths))
    # Their calls are not the posterior's, and have a budget of their own.
    objective = replace(search.objective, watch=Watch(served=search.objective.watch.served))
    objective = objective.with_budget(search.job.plan.budget or 0)
    for peak, guess in sorted(search.light, key=lambda pair: -pair[0].call.loglikes.sum()):
        known = [*search.learnt, *found]
        # A climb ends short of the posterior's peak, and the likelihood's lies higher still.
        is_high = (
            2 * (max(b.call.loglikes.sum() for b in known) - peak.call.loglikes.sum()) < margin
        )
        is_high |= peak.call.height > max(basin.call.height for basin in known) - margin / 2
        if is_high and not any(basin.holds([peak.call])[0] for basin in known):
            try:
                found.append(learn_in_cell(search, objective, peak, guess, known))
            except DALIError as error:
                log.debug("A light peak cannot be learnt: %s", error)
                found.append(guess)
    return found
