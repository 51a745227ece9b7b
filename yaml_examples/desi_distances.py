"""BAO distances in a flat w0-wa universe without radiation, for desi_alone.yaml."""

from pathlib import Path

import numpy as np
from cobaya.tools import resolve_packages_path

FOLDER = Path(resolve_packages_path() or ".") / "data" / "bao_data" / "desi_bao_dr2"
if not FOLDER.is_dir():
    raise ImportError(f"{FOLDER} is missing; get it with cobaya-install, as desi_alone.yaml says")
TABLE = np.genfromtxt(FOLDER / "desi_gaussian_bao_ALL_GCcomb_mean.txt", dtype=str)
Z, KINDS = TABLE[:, 0].astype(float), TABLE[:, 2]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)
# Each row holds the quadrature's redshifts, and then the measurement's own.
GRID = np.outer(Z, np.append((NODES + 1) / 2, 1))


def measured():
    return TABLE[:, 1].astype(float)


def covariance():
    return np.loadtxt(FOLDER / "desi_gaussian_bao_ALL_GCcomb_cov.txt")


def predicted(omegam, hrd, w, wa):
    dark_energy = (1 + GRID) ** (3 * (1 + w + wa)) * np.exp(-3 * wa * GRID / (1 + GRID))
    hubble = 2997.92458 / hrd / np.sqrt(omegam * (1 + GRID) ** 3 + (1 - omegam) * dark_energy)
    radial, transverse = hubble[:, -1], hubble[:, :-1] @ WEIGHTS * Z / 2
    distances = np.where(KINDS == "DM_over_rs", transverse, radial)
    return np.where(KINDS == "DV_over_rs", np.cbrt(Z * transverse**2 * radial), distances)
