"""Two moves for emcee that save evaluations of the density."""

from typing import Any

import emcee
import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import whitening
from cobaya_dali.posterior.mixture import Mixture


class MixtureMove(emcee.moves.MHMove):
    """Independent proposals from a Gaussian mixture, which cross a ring or a gap in one step.

    The mixture is fitted to `recent` points, and patched at those `seen` earlier or at other
    temperatures. The last column of each holds the log-density.
    """

    def __init__(self, recent: Array, seen: Array, seed: int) -> None:
        super().__init__(self._propose)
        self._frame = whitening(recent[:, :-1])
        self._inverse = np.linalg.inv(self._frame.matrix)
        z = self._frame(recent[:, :-1])
        bulk = Mixture.fitted(z, seed)
        typical = float(np.median(recent[:, -1] - bulk.log_density(z)))
        self._mixture = bulk.patched(self._frame(seen[:, :-1]), seen[:, -1], typical)

    def _propose(self, points: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        z = self._mixture.draw(len(points), random)
        old, new = np.split(self._mixture.log_density(np.vstack([self._frame(points), z])), 2)
        return (z - self._frame.shift) @ self._inverse, old - new


class FastBlockMove(emcee.moves.Move):
    """Several steps in the `fast` parameters of one walker, while the slow ones stay cached."""

    STEPS = 3

    def __init__(self, points: Array, fast: Array) -> None:
        frame = whitening(points).matrix
        precision = (frame @ frame.T)[np.ix_(fast, fast)]
        self._fast = fast
        self._root = 2.38 / np.sqrt(len(precision)) * np.linalg.inv(np.linalg.cholesky(precision))

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Array]:
        accepted = np.zeros(len(state.coords), dtype=bool)
        for walker in np.repeat(np.arange(len(accepted)), self.STEPS):
            trial = state.coords[walker].copy()
            trial[self._fast] += model.random.randn(len(self._root)) @ self._root
            (value,), _ = model.compute_log_prob_fn(trial[None])
            if np.log(model.random.rand()) < value - state.log_prob[walker]:
                state.coords[walker], state.log_prob[walker], accepted[walker] = trial, value, True
        return state, accepted
