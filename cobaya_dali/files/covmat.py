"""Matrices over named parameters, in Cobaya's text layout."""

from collections.abc import Sequence

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.files.paths import PathName, replacing


def write_covmat(path: PathName, names: Sequence[str], matrix: Array) -> None:
    with replacing(path) as scratch:
        np.savetxt(scratch, np.atleast_2d(matrix), header=" ".join(names))
