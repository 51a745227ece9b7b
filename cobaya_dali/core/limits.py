"""Sizes past which a build is refused before it calls the model."""

from math import comb

from cobaya_dali.errors import DALIError

MAX_PARAMETERS = 100
MAX_ORDER = 12
MAX_MONOMIALS = 5500


def count_monomials(parameters: int, order: int) -> int:
    return comb(parameters + order, order)


def check_size(parameters: int, order: int) -> None:
    """Refuse an expansion past the limits, with an estimate of what it would cost."""
    if order > MAX_ORDER:
        raise DALIError(
            f"Order {order} is past the limit of {MAX_ORDER}: it would take over "
            f"{order * parameters} model calls and rounding would swamp them. Lower `order`."
        )
    monomials = count_monomials(parameters, order)
    if parameters > MAX_PARAMETERS or monomials > MAX_MONOMIALS:
        raise DALIError(
            f"{parameters} parameters at order {order} give {monomials:,} monomials: about "
            f"{2 * monomials:,} model calls and {48e-9 * monomials**2:,.1f} GB of memory. The "
            f"limits are {MAX_PARAMETERS} parameters and {MAX_MONOMIALS:,} monomials. Lower "
            "`order`, fix some parameters, or keep nuisance parameters exact with `route: theory`."
        )
