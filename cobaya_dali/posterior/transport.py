"""A map under which a thin curved ridge becomes a round cloud (after Parno & Marzouk 2018)."""

from collections.abc import Sequence

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import standardising
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.polynomial import Basis, Polynomial
from cobaya_dali.tuning import MCMC


class TransportMap:
    """Takes from the shorter principal directions of `points` what the longer ones predict.

    If `thorough`, it first takes from most parameters what a few others predict. Its Jacobian is
    constant, so a density needs no correction.
    """

    def __init__(self, points: Array, thorough: bool = False) -> None:
        self._standard = standardising(points)
        z, count = self._standard(points), points.shape[1]
        self._layers: list[tuple[Array, Polynomial | None]] = []
        rotation = np.eye(count)
        if thorough and (drivers := _drivers(z)):
            order = [*drivers, *(j for j in range(count) if j not in drivers)]
            z = z[:, order]
            if bend := _bend(z, len(drivers), MCMC.DEGREES[min(len(drivers), 3) - 1]):
                z[:, len(drivers) :] -= bend(z)
            self._layers.append((rotation[:, order], bend))
        for done in range(min(len(MCMC.DEGREES) + 1, count)):
            axes = np.linalg.svd(z[:, done:], full_matrices=False)[2].T
            z[:, done:], rotation[:, done:] = z[:, done:] @ axes, rotation[:, done:] @ axes
            if done < min(len(MCMC.DEGREES), count - 1) and (
                bend := _bend(z, done + 1, MCMC.DEGREES[done])
            ):
                z[:, done + 1 :] -= bend(z)
                self._layers.append((rotation, bend))
                rotation = np.eye(count)
        self._layers.append((rotation, None))
        self._sizes = np.maximum(z.std(axis=0), 1e-12)

    def __call__(self, points: Array) -> Array:
        z = self._standard(points)
        for rotation, bend in self._layers:
            z = z @ rotation
            if bend:
                z[:, -bend.width :] -= bend(z)
        return z / self._sizes

    @property
    def log_volume(self) -> float:
        """Of the points that a unit volume of the new coordinates holds."""
        return float(np.log(self._sizes / np.diag(self._standard.matrix)).sum())

    def back(self, z: Array) -> Array:
        z = z * self._sizes
        for rotation, bend in reversed(self._layers):
            if bend:
                z[:, -bend.width :] += bend(z)
            z = z @ rotation.T
        return (z - self._standard.shift) / np.diag(self._standard.matrix)


def _bend(z: Array, leading: int, degrees: Sequence[int]) -> Polynomial | None:
    """The other coordinates as polynomials in the `leading` ones, if that is worth it."""
    others, sizes = z[:, leading:], np.maximum(z[:, :leading].std(axis=0), 1e-12)
    frame = Affine(np.eye(z.shape[1], leading) / sizes, np.zeros(leading))
    best, lowest = None, _log_volume(others)
    for degree in degrees:
        basis = Basis(frame, degree)
        design = basis.at(z)
        gram = design.T @ design
        gram[np.diag_indices_from(gram)] *= 1 + 1e-12
        left = np.linalg.solve(gram + 1e-12 * np.eye(len(gram)), design.T @ others)
        chance = 3 * basis.size * others.shape[1] / len(z)
        if (volume := _log_volume(others - design @ left) + chance) < lowest - MCMC.WORTHWHILE:
            best, lowest = Polynomial(basis, left), volume
        elif degree > 2:
            break
    return best


def _drivers(z: Array) -> list[int]:
    """The few coordinates whose squares and products say most about the others."""
    z, chosen = z[:: len(z) // MCMC.DRIVER_POINTS + 1], list[int]()

    def volume(drivers: list[int]) -> float:
        own, others = z[:, drivers], np.delete(z, drivers, axis=1)
        design = Basis(Affine(np.eye(len(drivers)), np.zeros(len(drivers))), 2).at(own)
        gram = design.T @ design + 1e-9 * np.eye(design.shape[1])
        left = others - design @ np.linalg.solve(gram, design.T @ others)
        chance = design.shape[1] * others.shape[1] / len(z)
        return _log_volume(np.hstack([own, left])) + chance

    lowest = _log_volume(z)
    while len(chosen) < min(MCMC.MOST_DRIVERS, z.shape[1] - 1):
        best, j = min((volume([*chosen, j]), j) for j in range(z.shape[1]) if j not in chosen)
        if best > lowest - MCMC.WORTHWHILE / 2:
            break
        lowest, chosen = best, [*chosen, j]
    return chosen


def _log_volume(values: Array) -> float:
    return np.linalg.slogdet(values.T @ values + 1e-30 * np.eye(values.shape[1]))[1] / 2
