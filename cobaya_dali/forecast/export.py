"""The Fisher matrix and the DALI tensors, for other codes."""

from itertools import combinations_with_replacement, product
from math import perm

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.polynomial import factor_table
from cobaya_dali.core.terms import Squares, Term
from cobaya_dali.errors import DALIError
from cobaya_dali.files.archive import write_arrays
from cobaya_dali.files.covmat import write_covmat
from cobaya_dali.files.paths import PathName
from cobaya_dali.forecast.draws import Source, loaded
from cobaya_dali.forecast.fisher import errors, in_words

CONVENTION = (
    "-2 ln L = sum over i >= j of (2 if i > j else 1) / (i! j!) * T_i_j . d^(i+j), with "
    "d = point - centre. T_i_j = (i-th derivative of r) . (j-th derivative of r) for the whitened "
    "residuals r; its first i axes belong to the first factor. T_0_0 is -2 ln L at the centre."
)
LARGEST_TENSOR = 50_000_000


def tensors(surrogate: Source) -> dict[tuple[int, int], Array]:
    """The dense tensors T[i, j], i ≥ j, of `CONVENTION`."""
    surrogate = loaded(surrogate)
    count = len(surrogate.names)
    if not all(map(_is_plain, surrogate.terms)):
        raise DALIError(
            "Only a sum of squares of polynomials has tensors. Rebuild with `order` set, and with "
            "`form: paper` or `form: deviance`. A likelihood that gives only ln L has none: write "
            "it as a GaussianLikelihood."
        )
    order = max(term.basis.order for term in surrogate.terms if isinstance(term, Squares))
    if (count + 1) ** (2 * order) > LARGEST_TENSOR:
        raise DALIError(
            f"At order {order} the largest tensor takes {8e-9 * count ** (2 * order):,.1f} GB. "
            "Rebuild with a lower `order`."
        )
    pairs = [(i, j) for j, i in combinations_with_replacement(range(order + 1), 2)]
    total = {(i, j): np.zeros((count,) * (i + j)) for i, j in pairs}
    for term in surrogate.terms:
        assert isinstance(term, Squares)
        derivatives = _derivatives(term, surrogate.centre)
        total[0, 0] += term.constant
        for i, j in (pair for pair in pairs if pair[0] < len(derivatives)):
            total[i, j] += np.tensordot(derivatives[i], derivatives[j], (0, 0))
    return total


def _is_plain(term: Term) -> bool:
    """Whether it is a sum of squares of polynomials in the parameters themselves."""
    if not isinstance(term, Squares) or term.basis.ramps:
        return False
    return term.basis.frame.warp is None or bool((term.basis.frame.warp.powers == 1).all())


def _derivatives(term: Squares, centre: Array) -> list[Array]:
    """The residuals' derivatives at `centre`, with shapes (r,), (r, p), (r, p, p) and so on."""
    basis, warp = term.basis, term.basis.frame.warp
    size, order = basis.variables + 1, basis.order
    # With a last variable equal to 1, the residuals are one symmetric form of degree `order`.
    places = {tuple(row): m for m, row in enumerate(factor_table(basis.variables, order))}
    index = np.array([places[tuple(sorted(entry))] for entry in product(range(size), repeat=order)])
    factor = np.zeros((len(term.factor), len(places)))
    factor[:, [places[tuple(row)] for row in basis.factors]] = term.factor
    form = (factor / np.bincount(index))[:, index].reshape(-1, *[size] * order)
    at_centre = np.append(basis.frame(centre), 1.0)
    slopes = np.pad(
        warp.pick.matrix @ basis.frame.matrix if warp else basis.frame.matrix, ((0, 0), (0, 1))
    )
    derivatives = []
    for degree in range(order + 1):
        tensor = form
        for slot in range(order):
            tensor = np.tensordot(tensor, slopes.T if slot < degree else at_centre, (1, 0))
        derivatives.append(perm(order, degree) * tensor)
    return derivatives


def export_tensors(surrogate: Source, path: PathName) -> None:
    """An `.npz` of `T_i_j`, `names`, `centre` and `convention`."""
    surrogate = loaded(surrogate)
    arrays = {f"T_{i}_{j}": tensor for (i, j), tensor in tensors(surrogate).items()}
    described = {"names": surrogate.names, "centre": surrogate.centre, "convention": CONVENTION}
    write_arrays(path, arrays | described)


def export_fisher(surrogate: Source, path: PathName) -> None:
    """The likelihood's Fisher matrix as text, under a line with the parameter names."""
    surrogate = loaded(surrogate)
    write_covmat(path, surrogate.names, surrogate.fisher)


def export_covmat(surrogate: Source, path: PathName) -> None:
    """The inverse of the Fisher matrix, with the priors of `errors`, as a Cobaya `.covmat`."""
    surrogate = loaded(surrogate)
    fisher = errors(surrogate)
    if directions := "; ".join(map(in_words, fisher.unconstrained)):
        raise DALIError(
            f"The Fisher matrix is singular along {directions}. "
            "Fix a parameter or give it a Gaussian prior, or take the .covmat of a DALISampler run."
        )
    write_covmat(path, surrogate.names, fisher.covariance)
