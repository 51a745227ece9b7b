"""Which parameters each block of residuals depends on, and in which of them it is linear.

A survey has many parameters, but each tracer has a few, and most of those only scale a template.
Both facts are exact, so a few runs at one generic point show them.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.files.store import Record
from cobaya_dali.tuning import Structuring

# For points (N, p): each likelihood's residuals (N, n), NaN where a run has failed.
Probe = Callable[[Array], Mapping[str, Array]]


def residuals_in(record: Record, name: str) -> Array:
    """Those of a constant covariance; or those that were read, and last their rest; or none."""
    if f"{name}/squares" in record:
        return np.append(record[f"{name}/squares"], record[f"{name}/rest"])
    return record.get(f"{name}/residuals", np.empty(0))


@dataclass(frozen=True, eq=False)
class Block:
    """So many `rows` of a likelihood's residuals: r = r₀(θ) + Σ lⱼ gⱼ(θ).

    θ are the parameters `columns`, and l the `linear` ones, whose slopes g are in those `slots`.
    """

    rows: Array
    columns: Array
    linear: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    slots: Array = field(default_factory=lambda: np.empty(0, dtype=int))


@dataclass(frozen=True, eq=False)
class Structure:
    """The `blocks` of some likelihoods. `steps` (p,) measure the slopes of linear parameters."""

    blocks: Mapping[str, Sequence[Block]] = field(default_factory=dict)
    steps: Array = field(default_factory=lambda: np.empty(0))

    @cached_property
    def moves(self) -> Array:
        """Shape (slots, p). One run moves a linear parameter of each block."""
        pairs = [
            pair
            for own in self.blocks.values()
            for block in own
            for pair in zip(block.slots.tolist(), block.linear.tolist(), strict=True)
        ]
        moves = np.zeros((max((slot + 1 for slot, _ in pairs), default=0), len(self.steps)))
        for slot, column in pairs:
            moves[slot, column] = self.steps[column]
        return moves

    def with_slopes(self, records: Sequence[Record], steps: Array) -> Record:
        """The first of `records`, with the changes in the others, which were made at `steps`."""
        if failed := next((record for record in records if "failure" in record), None):
            return failed
        record = records[0] | {"steps": steps}
        for name in self.blocks:
            first, *others = (residuals_in(one, name) for one in records)
            # Such a record goes to the watch, which ends the reading.
            if any(other.shape != first.shape for other in others):
                return {k: v for k, v in record.items() if k != f"{name}/squares"}
            record[f"{name}/changes"] = np.array(others) - first
        return record


def structure_of(
    probe: Probe,
    columns: Mapping[str, Array],
    read: Collection[str],
    slow: Array,
    point: Array,
    steps: Array,
) -> Structure:
    """Of the likelihoods that depend on those `columns`, where it is worth using.

    The `slow` parameters are not moved, and count for every residual. The rest of a likelihood that
    is `read` is fitted under a root, so no parameter that changes it is linear.
    """
    free = np.setdiff1d(np.concatenate(list(columns.values())), slow)
    moves = np.diag(steps)[free]
    found = probe(point + np.vstack([0 * steps, moves]))
    if not all(np.isfinite(rows).all() for rows in found.values()):
        return Structure()
    changes, noise = {}, {}
    for name, rows in found.items():
        size = 1 + np.abs(rows[:, : -1 if name in read else None]).max()
        noise[name] = np.full(rows.shape[1], Structuring.ROUNDING * size)
        changes[name] = rows[1:] - rows[0]
        if name in read:
            noise[name][-1] = Structuring.ROUNDING_OF_REST
            changes[name][:, -1] *= np.abs(changes[name][:, -1]) > noise[name][-1]

    def is_linear(chosen: Sequence[int], factors: Array) -> bool:
        if any(changes[name][chosen, -1].any() for name in found if name in read):
            return False
        there = probe((point + factors @ moves[chosen])[None])
        misses = {n: there[n][0] - found[n][0] - factors @ changes[n][chosen] for n in found}
        return all((np.abs(misses[name]) <= noise[name]).all() for name in found)

    linear = free[_jointly_linear(is_linear, len(free))]
    blocks = {}
    for name, own in columns.items():
        needs = np.zeros((changes[name].shape[1], len(point)), dtype=bool)
        needs[:, free] = (np.abs(changes[name]) > noise[name] / Structuring.FAINT).T
        needs[:, np.intersect1d(own, slow)] = True
        split = _blocks(needs, linear)
        if max(len(block.columns) for block in split) <= len(own) - Structuring.LEAST_SAVED:
            blocks[name] = split
    return Structure(_slotted(blocks), steps)


def _jointly_linear(is_linear: Callable[[Sequence[int], Array], bool], count: int) -> list[int]:
    """A large set in which the residuals are linear at once; a product of two of them is not.

    One parameter that multiplies all the others would shut them out, so both orders are tried.
    """
    alone = [j for j in range(count) if is_linear([j], np.array([0.5]))]
    factors, best = np.linspace(0.4, 0.9, count), list[int]()
    if alone and is_linear(alone, factors[alone]):
        return alone
    for order in (alone, alone[::-1]):
        chosen = order[:1]
        for j in order[1:]:
            chosen += [j] * is_linear([*chosen, j], factors[[*chosen, j]])
        best = max(best, sorted(chosen), key=len)
    return best


def _blocks(needs: Array, linear: Array) -> list[Block]:
    """From which parameters each residual `needs` (n, p). It joins the first set with them."""
    kinds, rows = np.unique(needs, axis=0, return_inverse=True)
    sets = list[Array]()
    for kind in kinds[np.argsort(-kinds.sum(axis=1), kind="stable")]:
        sets += [kind] * all((kind & ~other).any() for other in sets)
    if len(sets) > Structuring.MOST_BLOCKS:
        sets = [needs.max(axis=0)]
    owners = (~(kinds[:, None] & ~np.array(sets)).any(axis=2)).argmax(axis=1)[rows.ravel()]
    found = []
    for index, own in enumerate(map(np.flatnonzero, sets)):
        # A regression needs a variable, and a single slope is not worth twice the runs.
        straight = np.intersect1d(own, linear)[: len(own) - 1]
        straight = straight if len(straight) >= Structuring.LEAST_SAVED else straight[:0]
        found.append(Block(np.flatnonzero(owners == index), np.setdiff1d(own, straight), straight))
    return found


def _slotted(blocks: Mapping[str, Sequence[Block]]) -> dict[str, list[Block]]:
    """A greedy colouring: no block depends on two parameters that share a slot."""
    every = [block for own in blocks.values() for block in own]
    slots = dict[int, int]()
    for column in sorted({j for block in every for j in block.linear.tolist()}):
        beside = [{*b.linear.tolist(), *b.columns.tolist()} for b in every]
        taken = {slots.get(j) for own in beside if column in own for j in own}
        slots[column] = next(slot for slot in range(len(taken) + 1) if slot not in taken)
    return {
        name: [
            Block(b.rows, b.columns, b.linear, np.array([slots[j] for j in b.linear], dtype=int))
            for b in own
        ]
        for name, own in blocks.items()
    }
