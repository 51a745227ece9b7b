"""Linear algebra on stacks of blocks, shape (..., b, k, k).

One layout serves the three structures: a diagonal covariance is n blocks of size 1, and a
dense one is a single block of size n.
"""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from cobaya_dali.arrays import Array
from cobaya_dali.errors import DALIError

# Up to this block size, loops over the entries beat one LAPACK call a block.
SMALL = 4
LARGE = 32


def as_blocks(covariance: Array, what: str = "covariance") -> Array:
    """View a symmetric (n,), (n, n) or (b, k, k) array as blocks."""
    if covariance.ndim <= 1:
        return covariance.reshape(-1, 1, 1)
    if covariance.ndim > 3 or covariance.shape[-1] != covariance.shape[-2]:
        raise DALIError(
            f"The {what} has shape {covariance.shape}. Give shape (n,) for a diagonal one, "
            "(n, n) for a dense one or (b, k, k) for blocks."
        )
    blocks = covariance.reshape(-1, *covariance.shape[-2:])
    root = np.sqrt(np.abs(diagonal(blocks)))
    # The tolerance admits matrices that were written to text with five digits.
    uneven = np.abs(blocks - blocks.swapaxes(1, 2)) > 1e-4 * root[:, :, None] * root[:, None, :]
    if uneven.any():
        block, row, column = np.argwhere(uneven)[0]
        raise DALIError(
            f"The {what} is not symmetric: entry ({row}, {column}) is "
            f"{blocks[block, row, column]:g} but ({column}, {row}) is "
            f"{blocks[block, column, row]:g}. Give the whole matrix, not one triangle."
        )
    return blocks


def triangle_of(rows: Array) -> Array:
    """The upper triangle R with RᵀR = rowsᵀ rows."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def diagonal(blocks: Array) -> Array:
    return np.diagonal(blocks, axis1=-2, axis2=-1)


def cholesky(blocks: Array) -> Array:
    """Lower factors, with NaN on the diagonal of a block that is not positive definite."""
    size = blocks.shape[-1]
    if size > SMALL:
        return _lapack_cholesky(blocks)
    lower = np.zeros_like(blocks)
    for j in range(size):
        for i in range(j, size):
            entry = blocks[..., i, j]
            for inner in range(j):
                entry = entry - lower[..., i, inner] * lower[..., j, inner]
            if i == j:
                lower[..., j, j] = np.sqrt(np.where(entry > 0, entry, np.nan))
            else:
                lower[..., i, j] = entry / lower[..., j, j]
    return lower


def _lapack_cholesky(blocks: Array) -> Array:
    try:
        return np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        lower = np.empty_like(blocks)
        for index in np.ndindex(blocks.shape[:-2]):
            factor, failed = lapack.dpotrf(blocks[index], lower=True)
            lower[index] = np.nan if failed else factor
        return lower


def solve_lower(lower: Array, right: Array) -> Array:
    """lower⁻¹ right, for `right` of shape (..., b, k, r)."""
    size = lower.shape[-1]
    stack = np.broadcast_shapes(lower.shape[:-2], right.shape[:-2])
    if size > SMALL:
        lower = np.broadcast_to(lower, stack + lower.shape[-2:])
        right = np.broadcast_to(right, stack + right.shape[-2:])
        if size <= LARGE:
            return np.linalg.solve(lower, right)
        out = np.empty(right.shape)
        for index in np.ndindex(stack):
            out[index] = solve_triangular(
                lower[index], right[index], lower=True, check_finite=False
            )
        return out
    out = entry_major(stack, *right.shape[-2:])
    for column in range(right.shape[-1]):
        for i in range(size):
            entry = right[..., i, column]
            for inner in range(i):
                entry = entry - lower[..., i, inner] * out[..., inner, column]
            out[..., i, column] = entry / lower[..., i, i]
    return out


def entry_major(stack: tuple[int, ...], rows: int, columns: int) -> Array:
    """Empty blocks, laid out so that the loops over small blocks read contiguous memory."""
    if rows > SMALL:
        return np.empty((*stack, rows, columns))
    return np.moveaxis(np.empty((rows, columns, *stack)), (0, 1), (-2, -1))


def whiten(lower: Array, blocks: Array) -> Array:
    """lower⁻¹ blocks lower⁻ᵀ, for symmetric blocks."""
    return solve_lower(lower, solve_lower(lower, blocks).swapaxes(-1, -2))


def pack(blocks: Array) -> Array:
    """The lower triangles of (b, k, k) blocks, shape (k (k + 1) / 2, b)."""
    return blocks[:, np.tri(blocks.shape[-1], dtype=bool)].T


def unpack(packed: Array, size: int) -> Array:
    """Symmetric blocks (..., b, k, k) from triangles (..., k (k + 1) / 2, b)."""
    blocks = entry_major((*packed.shape[:-2], packed.shape[-1]), size, size)
    rows, columns = np.tril_indices(size)
    if size > SMALL:
        blocks[..., rows, columns] = blocks[..., columns, rows] = packed.swapaxes(-1, -2)
        return blocks
    for entry, (row, column) in enumerate(zip(rows, columns, strict=True)):
        blocks[..., row, column] = blocks[..., column, row] = packed[..., entry, :]
    return blocks


def precision_root(precision: Array) -> Array:
    """U with U Uᵀ = P, also for a singular P. Every process must find the same one."""
    symmetric = (precision + precision.T) / 2
    lower = cholesky(symmetric[None])[0]
    if (np.diag(lower) ** 2 > 1e-9 * np.diag(symmetric)).all():
        return lower
    # The symmetric root is unique, unlike the signs of eigenvectors.
    values, vectors = np.linalg.eigh(symmetric)
    return (vectors * np.sqrt(np.where(values > 1e-13 * values.max(), values, 0))) @ vectors.T
