"""Choosing the points of a round. Each rule is a function, and `RULES` lists them in order.

A rule is given the `Round` and the points (k, p) chosen so far, and returns more, the best first.
It should keep to its share: whatever passes the round's size is dropped.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cobaya_dali.active.coverage import in_tails
from cobaya_dali.active.diagnostics import PosteriorState
from cobaya_dali.active.noise import replicates_of
from cobaya_dali.active.stopping import Need, is_primed
from cobaya_dali.active.unknowns import standard_errors
from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.objective import points_of
from cobaya_dali.fit.data import Choice
from cobaya_dali.progress import fired
from cobaya_dali.seeds import Seed
from cobaya_dali.tuning import Acquisition, Covering
from cobaya_dali.verdict.issues import Code


@dataclass(frozen=True, eq=False)
class Round:
    """A round of `size` calls for the `state` and its `needs`, which aims at `accuracy`."""

    state: PosteriorState
    needs: Sequence[str]
    size: int
    accuracy: float
    seed: Seed

    @cached_property
    def core(self) -> Array:
        """Candidates from the posterior, in random order."""
        return self._shuffled(
            "core", self.state.sample.draws.core, max(Acquisition.CANDIDATES, self.size)
        )

    @cached_property
    def wide(self) -> Array:
        """And from the tempered one."""
        return self._shuffled(
            "wide", self.state.sample.draws.wide, 2 * max(Acquisition.CANDIDATES, self.size)
        )

    @cached_property
    def candidates(self) -> Array:
        return np.unique(np.vstack([self.core, self.wide]), axis=0)

    @cached_property
    def relevance(self) -> Array:
        """Of each candidate: 1 at the peak, and a half at the posterior's edge."""
        heights = self.state.fit.target.height(self.candidates)
        scale = self.state.fit.training.scale
        return scale.relevance(heights - heights.max() + scale.peak)

    def _shuffled(self, name: str, points: Array, count: int) -> Array:
        """Those beside failures come last."""
        distinct = points[np.unique(points.sum(axis=1), return_index=True)[1]]
        points, training = self.seed.rng(name).permutation(distinct), self.state.fit.training
        failing = training.walls.near_failures(points, training.points)
        return points[np.argsort(failing, kind="stable")][:count]


def inside(round: Round, chosen: Array) -> Array:
    """A small round that only tests another run's fit needs most of its points here."""
    count = round.size // 2 + 1 if is_primed(round.state) else Acquisition.FEWEST_INSIDE
    return round.core[-count:]


def beyond_cuts(round: Round, chosen: Array) -> Array:
    """Past a wall, a seam or a forced fall, where the fit has no mass and the truth may."""
    found = [chosen[:0]]
    for code, cut in round.state.sample.cuts.items():
        if cut.shift > round.accuracy:
            share = Acquisition.TRUNCATION_SHARE if code == Code.TAIL else Acquisition.CUT_SHARE
            found.append(cut.across[: int(share * round.size)])
    return np.vstack(found)


def at_walls(round: Round, chosen: Array) -> Array:
    """Where the committee disagrees on whether the model fails."""
    points, walls = np.vstack([round.core, round.wide]), round.state.fit.training.walls
    doubtful = points[walls.votes(points).mean(axis=0) > Acquisition.DOUBTFUL_VOTES]
    return doubtful[: int(Acquisition.WALL_SHARE * round.size)]


def on_steps(round: Round, chosen: Array) -> Array:
    """These halve the gaps across which a sigmoid rises."""
    return round.state.sample.cover.on_steps[: int(Acquisition.STEP_SHARE * round.size)]


def at_suspects(round: Round, chosen: Array) -> Array:
    """Far out, where the fit cannot rule out another mode."""
    return round.state.sample.suspects[: int(np.ceil(Acquisition.SUSPECT_SHARE * (round.size + 1)))]


def in_open_tails(round: Round, chosen: Array) -> Array:
    """Few candidates that lie past the posterior wherever the calls do not: a greedy set cover.

    The stopping rule asks for the tails of the variables. Until nothing else is missing, those of
    the principal axes go first, as they teach the fit more.
    """
    cover, training = round.state.sample.cover, round.state.fit.training
    samples = cover.called, cover.sample, round.candidates

    def reaching(views: Iterable[Array], share: float) -> Array:
        """For each tail that holds no call: which candidates lie in it."""
        called, core, others = views
        return in_tails(others, core, share)[:, ~in_tails(called, core, share).any(axis=0)]

    edges = training.edges
    found = [reaching(map(edges, samples), Acquisition.TAIL_SHARE / 4)] if edges else []
    for variables in cover.variables:
        axes = training.region(variables).frame.matrix
        both, share = np.hstack([axes, -axes]), max(Acquisition.TAIL_SHARE / len(axes), 0.001)
        found.append(reaching([variables(x) @ both for x in samples], share))
    # The next sample's quantiles will differ, so a call should lie well past the present ones.
    asked = [reaching(map(cover.outwards, samples), Covering.OPEN_TAIL / k) for k in (1, 2)]
    room, groups = round.size - len(chosen), [np.hstack(found), np.hstack(asked)]
    if list(round.needs) == [Need.COVERAGE]:
        groups.reverse()
    else:
        room = int(Acquisition.TAILS_SHARE * room)
    taken = list[int]()
    for reaches in groups:
        while len(taken) < room:
            counts = np.count_nonzero(reaches & ~reaches[taken].any(axis=0), axis=1)
            if not counts.any():
                break
            taken.append(int((counts * np.sqrt(round.relevance)).argmax()))
    return round.candidates[taken]


def at_random(round: Round, chosen: Array) -> Array:
    """Half from the posterior, and half from the tempered one."""
    left = round.size - len(chosen)
    count = max(int(Acquisition.RANDOM_SHARE * left), left - Acquisition.MOST_CHOSEN)
    return np.vstack([round.core[: count // 2], round.wide[: count - count // 2]])


def most_uncertain(round: Round, chosen: Array) -> Array:
    """In turn, the candidate whose variance times its relevance² is largest, given those before."""
    free = np.flatnonzero(~np.isin(round.candidates.sum(axis=1), chosen.sum(axis=1)))
    kept = round.seed.rng("uncertain").permutation(free)[: 3 * Acquisition.CANDIDATES]
    given, candidates = chosen[: Acquisition.MOST_CHOSEN], round.candidates[kept]
    weights = np.append(np.full(len(given), 0.5), round.relevance[kept])[:, None]
    errors = standard_errors(
        round.state.fit, round.state.sample.draws, np.vstack([given, candidates])
    )
    rows = pivots(errors * weights, len(given), round.size - len(chosen))
    return candidates[np.array(rows, dtype=int) - len(given)]


# The last one fills the round, so a rule after it would never be asked.
RULES: list[Callable[[Round, Array], Array]] = [
    inside,
    beyond_cuts,
    at_walls,
    on_steps,
    at_suspects,
    in_open_tails,
    at_random,
    most_uncertain,
]


def acquire(
    state: PosteriorState, needs: Sequence[str], size: int, accuracy: float, seed: Seed
) -> list[Choice]:
    """Up to `size` points at which the model has not been called."""
    most_pairs = min(Acquisition.PAIRS, int(Acquisition.PAIRS_SHARE * size))
    pairs = most_pairs if Need.NOISE in needs else 0
    round, choices = Round(state, needs, size - pairs, accuracy, seed), list[Choice]()
    chosen, known = round.core[:0], {point.tobytes() for point in points_of(state.data.calls)}
    for rule in RULES:
        if len(chosen) < round.size:
            new = {x.tobytes(): x for x in rule(round, chosen) if x.tobytes() not in known}
            points = list(new.values())[: round.size - len(chosen)]
            choices += [Choice(point, rule.__name__) for point in points]
            chosen, known = np.vstack([chosen, *points]), known | set(new)
    rng, core = seed.rng("replicates"), state.sample.draws.core
    for row in np.argsort(-state.fit.target.height(chosen))[:pairs].tolist() if pairs else ():
        twins = replicates_of(chosen[row], 1, core, state.data.prior, rng)
        choices += [Choice(point, "replicate", row) for point in twins]
    for choice in choices:
        fired(choice.rule, "It asks for a call at %s.", choice.point)
    return choices


@np.errstate(over="ignore", invalid="ignore")
def pivots(features: Array, given: int, more: int) -> list[int]:
    """After the first `given` rows, each of `more` that those before it leave most uncertain.

    This is a pivoted Cholesky factorisation of I + F Fᵀ for the `features` F (N, m), which is the
    greedy D-optimal design.
    """
    variances, taken = np.square(features).sum(axis=1), list[int]()
    columns = np.zeros((len(features), given + more))
    for turn in range(min(given + more, len(features))):
        row = turn if turn < given else int(variances.argmax())
        covariance = features @ features[row] - columns @ columns[row]
        columns[:, turn] = covariance / np.sqrt(max(covariance[row], 0) + 1)
        variances -= columns[:, turn] ** 2
        variances[row] = -np.inf
        taken.append(row)
    return taken[given:]
