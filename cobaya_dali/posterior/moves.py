"""Two moves for emcee that save evaluations of the density."""

import warnings
from typing import Any

import emcee
import numpy as np
from scipy.special import logsumexp

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import whitening

# Each Gaussian of the mixture comes in these widths; the wide copies guard the tails.
WIDTHS = np.array([1.03, 1.6, 3.0])
SHARES = np.array([0.85, 0.11, 0.04])
MAX_COMPONENTS = 12


class MixtureMove(emcee.moves.MHMove):
    """Independent proposals from a Gaussian mixture, fitted to `points` of an earlier stretch.

    It crosses a ring, a banana or the gap between two modes in one step.
    """

    def __init__(self, points: Array, seed: int) -> None:
        # Importing scikit-learn takes a second, which a run that never samples is spared.
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.mixture import GaussianMixture

        super().__init__(self._propose)
        points = np.unique(points, axis=0)
        self._frame = whitening(points)
        self._inverse = np.linalg.inv(self._frame.matrix)
        numbers = (points.shape[1] + 1) * (points.shape[1] + 2) // 2
        mixture = GaussianMixture(
            int(np.clip(len(points) // (25 * numbers), 1, MAX_COMPONENTS)),
            init_params="k-means++",
            max_iter=25,
            tol=2e-3,
            random_state=seed,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            mixture.fit(self._frame(points))
        self._weights, self._means = mixture.weights_, mixture.means_
        self._roots = np.linalg.cholesky(mixture.covariances_)
        self._whiteners = mixture.precisions_cholesky_
        log_norms = np.log(np.diagonal(self._whiteners, axis1=1, axis2=2)).sum(axis=1)
        copies = np.log(SHARES) - points.shape[1] * np.log(WIDTHS)
        self._log_heights = (copies[:, None] + np.log(self._weights) + log_norms)[..., None]

    def _propose(self, points: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        component = random.choice(len(self._weights), len(points), p=self._weights)
        noise = random.randn(*points.shape) * random.choice(WIDTHS, (len(points), 1), p=SHARES)
        z = self._means[component] + (self._roots[component] @ noise[..., None])[..., 0]
        old, new = np.split(self._log_density(np.vstack([self._frame(points), z])), 2)
        return (z - self._frame.shift) @ self._inverse, old - new

    def _log_density(self, z: Array) -> Array:
        distances = np.square((z - self._means[:, None]) @ self._whiteners).sum(axis=-1)
        return logsumexp(self._log_heights - distances / (2 * WIDTHS**2)[:, None, None], (0, 1))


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
