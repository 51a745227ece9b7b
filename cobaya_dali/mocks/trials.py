"""The likelihood ratio of two nested models on mocks, and its tail by importance sampling."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from cobaya_dali.arrays import Array
from cobaya_dali.mocks.experiment import Experiment
from cobaya_dali.mocks.minimiser import Fits, Minimiser
from cobaya_dali.tuning import Mocks


@dataclass(frozen=True, eq=False)
class Trials:
    """N mocks `xi`, their best fits in the `simpler` and the `larger` model, and their `weights`.

    Those make them stand for mocks of the simpler model, and are 1 in the mean.
    """

    xi: Array
    simpler: Fits
    larger: Fits
    weights: Array

    @property
    def delta_chi2(self) -> Array:
        return np.maximum(self.simpler.chi2 - self.larger.chi2, 0)

    @classmethod
    def joined(cls, parts: Sequence["Trials"]) -> "Trials":
        def fits(each: list[Fits]) -> Fits:
            return Fits(*map(np.concatenate, zip(*(vars(f).values() for f in each), strict=True)))

        xi, weights = np.vstack([t.xi for t in parts]), np.concatenate([t.weights for t in parts])
        return cls(xi, fits([t.simpler for t in parts]), fits([t.larger for t in parts]), weights)

    def __getitem__(self, rows: Array) -> "Trials":
        return Trials(self.xi[rows], self.simpler[rows], self.larger[rows], self.weights[rows])


@dataclass(frozen=True, eq=False)
class Ratio:
    """The simpler model holds the parameters `fixed` (p,) at their values in the `truth` (p,).

    Mocks are drawn there. A fit of the larger model also starts from the best of the `candidates`.
    """

    minimiser: Minimiser
    fixed: Array
    truth: Array
    candidates: Array

    @property
    def _values(self) -> Array:
        return self.minimiser.experiment.values(self.minimiser.into_bounds(self.truth[None]))

    def plain(self, count: int, rng: np.random.Generator) -> Trials:
        return self.fitted(self.minimiser.experiment.draw(self._values, count, rng), np.ones(count))

    def towards(self, level: float, last: Trials, count: int, rng: np.random.Generator) -> Trials:
        """Mocks of which most come from models that make Δχ² about `level`.

        Those lie in the directions in which the `last` mocks have pulled their fits. The weights
        are those of the whole mixture (Veach & Guibas 1995), so the plain mocks in it bound them.
        """
        experiment, truth = self.minimiser.experiment, self._values
        pulled = np.flatnonzero(last.delta_chi2 > Mocks.LEAST_PULL)
        # The noise adds about 1 to Δχ² for each further parameter.
        reach = level - (self.fixed.sum() - 1)
        if not (len(pulled) and reach > Mocks.LEAST_REACH):
            return self.plain(count, rng)
        pulled = np.resize(rng.permutation(pulled), int((1 - Mocks.PLAIN_SHARE) * count))
        moves = (last.larger.values - last.simpler.values)[pulled] * experiment.natural
        moves *= np.sqrt(reach / last.delta_chi2[pulled])[:, None]
        anchors = truth + _lengths(experiment, truth, moves, reach)[:, None] * moves
        plain = count - len(anchors)
        xi = np.vstack(
            [experiment.draw(truth, plain, rng), experiment.draw(anchors, len(anchors), rng)]
        )
        rises = xi @ (anchors - truth).T + experiment.normalisers(anchors)
        others = logsumexp((experiment.normalisers(truth) - rises) / 2, axis=1)
        return self.fitted(xi, count * np.exp(-np.logaddexp(np.log(plain), others)))

    def fitted(self, xi: Array, weights: Array) -> Trials:
        minimiser, experiment = self.minimiser, self.minimiser.experiment
        simpler = minimiser.holding(self.fixed)(xi, self.truth)
        larger = minimiser(xi, simpler.points)
        known = experiment.values(self.candidates)
        chi2 = xi @ known.T + np.square(known) @ experiment.squared
        starts, best = self.candidates[chi2.argmin(axis=1)], chi2.min(axis=1)
        # Another minimum shows as a low candidate that a ridge parts from the first.
        between = minimiser.at((starts + larger.points) / 2, xi).chi2
        is_apart = (between > (best + larger.chi2) / 2) | (best < larger.chi2)
        rows = np.flatnonzero(is_apart & (best < larger.chi2 + Mocks.PROMISING + len(self.truth)))
        larger = larger.lower_of(minimiser(xi[rows], starts[rows]), rows)
        return Trials(xi, simpler, self._restarted(xi, larger, np.argsort(chi2, axis=1)), weights)

    def _restarted(self, xi: Array, fits: Fits, ranks: Array) -> Fits:
        """From one candidate after another, for as long as a few of the mocks gain by it.

        Among many parameters no candidate is near any mock's fit, so its χ² hides a minimum.
        """
        every = np.arange(len(xi))
        few = every[:: len(xi) // Mocks.RESTARTED + 1]
        for own in ranks.T[: Mocks.MOST_RESTARTS]:
            for rows in (few, np.delete(every, few)):
                again = self.minimiser(xi[rows], self.candidates[own[rows]])
                if rows is few and not (again.chi2 < fits.chi2[rows] - Mocks.RESTART_GAIN).any():
                    return fits
                fits = fits.lower_of(again, rows)
        return fits


@np.errstate(all="ignore")
def _lengths(experiment: Experiment, truth: Array, moves: Array, reach: float) -> Array:
    """The factors on `moves` that give models whose mocks fit the `truth` worse by `reach`.

    With f(t) the normaliser along a move, that is t f'(t) - f(t) + f(0). It is a parabola for a
    constant covariance, and the factors are then about 1.
    """
    level, step = experiment.normalisers(truth), Mocks.DIFFERENCE
    lengths, (low, high) = np.ones(len(moves)), np.repeat([[0], [np.inf]], len(moves), axis=1)
    rows = np.arange(len(moves))
    for _ in range(Mocks.HALVINGS):
        own = lengths[rows, None] * moves[rows]
        here, beyond = (experiment.normalisers(truth + f * own) for f in (1, 1 + step))
        ratios = np.nan_to_num(((beyond - here) / step - here + level) / reach, nan=np.inf)
        low[rows], high[rows] = np.where(
            ratios < 1, [lengths[rows], high[rows]], [low[rows], lengths[rows]]
        )
        if not len(rows := rows[~(np.abs(ratios - 1) < Mocks.NEAR_REACH)]):
            break
        lengths[rows] = np.minimum((low + high)[rows] / 2, 2 * lengths[rows])
    lengths[rows] = low[rows]
    return lengths


@dataclass(frozen=True, eq=False)
class Tail:
    """The distribution of Δχ² under the simpler model, from the `values` and `weights` of mocks."""

    values: Array
    weights: Array

    def plus(self, trials: Trials) -> "Tail":
        values = np.append(self.values, trials.delta_chi2)
        return Tail(values, np.append(self.weights, trials.weights))

    def beyond(self, level: float) -> tuple[float, float]:
        """The chance of `level` or more, and its standard error."""
        is_beyond = self.values >= level - Mocks.SAME_CHI2
        if is_beyond.all():
            return 1.0, 0.0
        counts = self.weights * is_beyond
        return min(float(counts.mean()), 1.0), float(counts.std() / np.sqrt(len(counts)))

    def hits(self, level: float) -> float:
        """The effective number of mocks at `level` or more."""
        weights = self.weights[self.values >= level - Mocks.SAME_CHI2]
        return float(weights.sum() ** 2 / (weights @ weights + 1e-300))
