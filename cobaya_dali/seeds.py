"""Random streams by name, so that a change in one component moves no other's numbers."""

import zlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Seed:
    """The user's `seed`, and a `path` below it: `(seed / "mode" / 2).rng("acquisition")`."""

    seed: int
    path: tuple[int, ...] = ()

    def __truediv__(self, name: str | int) -> "Seed":
        return Seed(self.seed, (*self.path, zlib.crc32(str(name).encode())))

    def rng(self, name: str | int) -> np.random.Generator:
        """A new generator, which gives the same numbers whenever it is asked for."""
        return np.random.default_rng(
            np.random.SeedSequence(self.seed, spawn_key=(self / name).path)
        )
