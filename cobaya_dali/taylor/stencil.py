"""Taylor coefficients of any order from the fewest calls.

A polynomial of degree k is interpolated on m grid points, one for each monomial. A second such
grid cancels the leading error: the mirror image, or beside a bound the same grid at twice the
size (Richardson).
"""

import logging
from dataclasses import dataclass

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.polynomial import Basis, exponents
from cobaya_dali.errors import DALIError, describe
from cobaya_dali.evaluate.objective import Call, Objective
from cobaya_dali.fit.expansion import Expansion
from cobaya_dali.tuning import Taylor

log = logging.getLogger("dali")


@dataclass(frozen=True, eq=False)
class Stencil:
    """The `calls` on two weighted `grids`, whose nodes are at `places` among them."""

    calls: list[Call]
    grids: list[tuple[Array, float]]
    places: Array
    lengths: Array


def call_stencil(
    objective: Objective, centre: Call, directions: Array, lengths: Array, given: Array, order: int
) -> Stencil:
    """Call the model along the rows of `directions`, in steps of `lengths` times each row.

    Rows that are `given` by the user keep their length unless nothing else works.
    """
    lengths, sides = lengths.copy(), np.zeros(len(lengths))
    halvings = np.where(given, 2, 0)
    failed: list[Call] = []
    rounds = 0
    for _ in range(50 * len(lengths)):
        grids = _grids(sides, order)
        nodes, places = np.unique(
            np.vstack([grid for grid, _ in grids]), axis=0, return_inverse=True
        )
        points = centre.point + (nodes * lengths) @ directions
        bad = ~objective.prior.allows(points)
        if not bad.any():
            answers = objective(points)
            bad = np.array([call.failure is not None for call in answers])
            if not bad.any():
                return Stencil(answers, grids, places, lengths)
            failed = [call for call in answers if call.failure]
            if (rounds := rounds + 1) > Taylor.MAX_FAILED_ROUNDS:
                break
        # Blame the simplest bad nodes: the others may only have inherited their fault.
        counts = np.count_nonzero(nodes[bad], axis=1)
        culprits = nodes[bad][counts == counts.min()]
        for j in np.flatnonzero(culprits.any(axis=0)):
            if halvings[j] >= 2 and not sides[j]:
                sides[j] = -np.sign(culprits[np.abs(culprits[:, j]).argmax(), j])
                continue
            if given[j]:
                name = objective.prior.names[np.flatnonzero(directions[j])[0]]
                log.warning("The step of %s does not fit, so it is halved.", name)
            lengths[j] /= 2
            halvings[j] += 1
    raise _no_room(objective, centre, failed)


def _grids(sides: Array, order: int) -> list[tuple[Array, float]]:
    """Two grids with their weights. A side of ±1 keeps an axis to that side of the centre."""
    powers = exponents(len(sides), order)
    alternating = (powers + 1) // 2 * np.where(powers % 2, 1, -1)
    grid = np.where(sides == 0, alternating, powers * sides).astype(int)
    return [(grid, 2.0), (2 * grid, -1.0)] if sides.any() else [(grid, 0.5), (-grid, 0.5)]


def taylor_fit(stencil: Stencil, centre: Call, directions: Array, order: int) -> Expansion:
    """The linear map from the values at the stencil's calls to Taylor coefficients."""
    grids, places, lengths = stencil.grids, stencil.places, stencil.lengths
    count = len(lengths)
    on_grid = Basis(Affine(np.eye(count), np.zeros(count)), order)
    solve = np.zeros((on_grid.size, places.max() + 1))
    for (grid, weight), columns in zip(grids, places.reshape(2, -1), strict=True):
        solve[:, columns] += weight * np.linalg.inv(on_grid.at(grid))
    solve /= np.prod(lengths ** exponents(count, order), axis=1)[:, None]
    # Scaling the columns first lets parameters of 1e-9 and 1e9 share one matrix.
    units = np.abs(directions).max(axis=0)
    matrix = np.linalg.inv(directions / units) / units[:, None]
    return Expansion(Basis(Affine.about(centre.point, matrix), order), solve)


def _no_room(objective: Objective, centre: Call, failed: list[Call]) -> DALIError:
    names = objective.prior.names
    cause = "the prior leaves no room around it"
    if failed:
        cause = f"the model fails at {describe(names, failed[0].point)}: {failed[0].failure}"
    return DALIError(
        f"Cannot take derivatives at {describe(names, centre.point)}, because {cause}. "
        "Mend the model, move the expansion point, or set `steps`."
    )
