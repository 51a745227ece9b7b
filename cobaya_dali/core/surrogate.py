"""The surrogate: everything that a build leaves, and that its file holds."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cobaya_dali.arrays import Array
from cobaya_dali.core.assessment import Assessment
from cobaya_dali.core.bumps import Bumps
from cobaya_dali.core.coverage import Coverage
from cobaya_dali.core.declarations import check_declarations
from cobaya_dali.core.frames import Affine, Warp
from cobaya_dali.core.gaussian import Observed
from cobaya_dali.core.modes import Cells, CoverageByMode, Mode, TermByMode, ValueByMode
from cobaya_dali.core.polynomial import Basis, Polynomial
from cobaya_dali.core.terms import (
    Fitted,
    LinearSquares,
    Resummed,
    Squares,
    Summed,
    Term,
    merged,
    total_chi2,
)
from cobaya_dali.errors import DALIError
from cobaya_dali.files import archive

# A fence begins so many times further out than the region of the calls ends, and rises so fast in
# χ². Both belong to the file format.
FENCE_REACH, FENCE_STEEPNESS = 1.1, 400.0


@dataclass(frozen=True, eq=False)
class Response:
    """How -2 ln L answers a change of the data.

    `pull` expands ν C⁻¹(μ - x). Where C varies, `precision` expands the blocks of ν C⁻¹.
    """

    pull: Polynomial
    precision: Polynomial | None = None


@dataclass(frozen=True, eq=False)
class Likelihood:
    """One expanded likelihood. `ceiling` is the largest -2 ln L for which its tests speak.

    It is `cheap` if it needs no theory and no time, so that an input may well hold it itself.
    """

    name: str
    term: Term
    ceiling: float | None = None
    response: Response | None = None
    cheap: bool = False


@dataclass(frozen=True, eq=False)
class Derived:
    """Derived parameters that a theory or a likelihood computes. Part of a vector is `v[0]`."""

    names: tuple[str, ...]
    values: Polynomial | ValueByMode


@dataclass(frozen=True, eq=False)
class Products:
    """A theory's products as polynomials in its varied `inputs`.

    `layout` gives each product's shape, in the order of `values`. Where `signs` is ±1, `values`
    is the logarithm of the absolute value. `held` says which requests they can answer.
    `assessment` is theirs alone, without the errors of the likelihoods' terms.
    """

    inputs: tuple[str, ...]
    fixed: dict[str, float]
    layout: dict[str, tuple[int, ...]]
    held: dict[str, Any]
    values: Polynomial
    signs: Array
    coverage: Coverage | None = None
    assessment: Assessment | None = None

    def __call__(self, inputs: Array) -> Array:
        return from_logarithms(self.values(inputs), self.signs)


def from_logarithms(values: Array, signs: Array) -> Array:
    """signs * exp(values) where `signs` is not 0, and `values` elsewhere."""
    return np.where(signs != 0, signs * np.exp(np.minimum(values, 700.0) * (signs != 0)), values)


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """A cheap stand-in for a likelihood, or for the theory under it.

    Public: `names`, `centre`, `fisher`, `order`, `form`, `n_calls`, `verdict`, `error`,
    `provenance`, `loglike` and `save`. The other fields are the package's own.
    """

    names: tuple[str, ...]
    centre: Array
    fisher: Array
    order: int
    form: str
    n_calls: int
    assessment: Assessment
    # Cobaya's `params` and `prior` blocks.
    params: dict[str, Any]
    priors: dict[str, Any]
    # Starting points for samplers: posterior draws if `coverage` is known, else near the centre.
    draws: Array
    likelihoods: tuple[Likelihood, ...] = ()
    left_exact: tuple[str, ...] = ()
    derived: tuple[Derived, ...] = ()
    products: Products | None = field(default=None, metadata={"inner": True})
    coverage: tuple[Coverage | CoverageByMode, ...] = ()
    provenance: dict[str, Any] = field(default_factory=dict)
    # The likelihood is zero where any coordinate of one of these is positive.
    walls: tuple[Affine, ...] = ()
    # The verdict on the terms, where `assessment` is that of a chain which was corrected.
    uncorrected: Assessment | None = None
    # Of a posterior with several modes, heaviest first. `centre` and `fisher` are the first one's.
    modes: tuple[Mode, ...] = ()
    cells: Cells | None = None
    # Whether χ² is raised far beyond `coverage`, where the terms have a false mode.
    fenced: bool = False

    @property
    def verdict(self) -> str:
        """`reliable`, `approximate`, `unreliable` or `unchecked`."""
        return self.assessment.verdict

    @property
    def error(self) -> float | None:
        """The estimated largest shift of a quantile, in σ; None without a check."""
        return self.assessment.error

    @property
    def of_terms(self) -> Assessment:
        """The verdict that holds for `loglike`."""
        return self.uncorrected or self.assessment

    @property
    def of_products(self) -> Assessment:
        return (self.products and self.products.assessment) or self.assessment

    def loglike(self, points: ArrayLike) -> Any:
        """ln L at one point (p,), a float, or at points (N, p), an array. Order as in `names`."""
        try:
            x = np.asarray(points, dtype=float)
        except (TypeError, ValueError) as error:
            raise DALIError(f"Give numbers, in the order {', '.join(self.names)}.") from error
        if x.shape == self.centre.shape:
            chi2 = 0.0
            for term in self.terms:
                chi2 += term.chi2_at_point(x)
            for wall in self.walls:
                chi2 = np.inf if (wall(x) > 0).any() else chi2
            return -0.5 * (chi2 + float(self.fence(x[None])[0]) if self.fenced else chi2)
        if x.shape[1:] != self.centre.shape:
            raise DALIError(
                f"Points have shape {x.shape}; give ({len(self.names)},) or "
                f"(N, {len(self.names)}), in the order {', '.join(self.names)}."
            )
        total = total_chi2(self.terms, self.walls, x)
        if self.fenced:
            total += self.fence(x)
        total *= -0.5
        return total

    def fence(self, points: Array) -> Array:
        reach = np.max([region.reach(points) for region in self.coverage], axis=0)
        return FENCE_STEEPNESS * np.maximum(reach - FENCE_REACH, 0) ** 2

    def outside(self, points: Array) -> Array:
        """Which of the points (N, p) lie where no model call vouches for the surrogate."""
        mask = np.zeros(len(points), dtype=bool)
        for region in self.coverage:
            mask |= region.outside(points)
        for likelihood in self.likelihoods:
            if likelihood.ceiling is not None:
                mask |= likelihood.term.chi2(points) > likelihood.ceiling
        return mask

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file, atomically."""
        archive.write(path, self)

    @cached_property
    def terms(self) -> list[Term]:
        if not self.likelihoods:
            raise DALIError(
                "This surrogate holds a theory's products and no likelihood. Serve it with "
                "cobaya_dali.DALITheory, or build it again."
            )
        return merged([likelihood.term for likelihood in self.likelihoods])

    def __repr__(self) -> str:
        return (
            f"<Surrogate of {', '.join(self.names)}: {self.form}, order {self.order}, "
            f"{self.n_calls} calls, {self.verdict}>"
        )


# Renaming one of these classes or of their fields changes the file format.
_SAVED_TYPES = (
    *(Affine, Basis, Polynomial, Observed, Squares, Resummed, Coverage, Assessment),
    *(Warp, Bumps, Fitted, Response, Likelihood, Derived, Products, Surrogate),
    *(Mode, Cells, TermByMode, CoverageByMode, ValueByMode),
    *(LinearSquares, Summed),
)


def load(path: str | os.PathLike[str]) -> Surrogate:
    """Read a surrogate file, or that of a run's `output`. It runs no code, and needs no model."""
    if not os.path.isfile(path) and os.path.isfile(f"{path}.dali.npz"):
        path = f"{path}.dali.npz"
    return archive.read(path, _SAVED_TYPES, _checked)


def _checked(surrogate: object) -> Surrogate:
    """Evaluate every part once, so that arrays which disagree show up on loading."""
    if not isinstance(surrogate, Surrogate):
        raise TypeError("it holds something else")
    check_declarations(surrogate.names, surrogate.params, surrogate.priors)
    count = len(surrogate.names)
    shapes = (surrogate.centre.shape, surrogate.fisher.shape, surrogate.draws.shape[1:])
    if shapes != ((count,), (count, count), (count,)):
        raise ValueError("its arrays do not match its parameters")
    centre = surrogate.centre[None]
    repr(surrogate), str(surrogate.assessment)
    surrogate.outside(np.vstack([centre, surrogate.draws]))
    if len(surrogate.modes) != (len(surrogate.cells.frames) if surrogate.cells else 0):
        raise ValueError("its modes do not match their cells")
    for derived in surrogate.derived:
        derived.values(centre)
    if surrogate.products is None or surrogate.likelihoods:
        surrogate.loglike(centre)
    if surrogate.products is not None:
        surrogate.products(np.zeros(surrogate.products.values.basis.frame.inputs))
    return surrogate
