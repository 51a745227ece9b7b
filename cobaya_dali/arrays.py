"""Type names shared by every layer."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

# Maps points of shape (N, p) to N log-densities.
Density = Callable[[Array], Array]
