"""Turning an earlier run's calls into this run's: the new likelihoods run on the old products."""

import json
import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.agreement import Answers, change_in, well_apart
from cobaya_dali.evaluate.answers import answers_in, nudged, products_in
from cobaya_dali.evaluate.cache import Answer, are_filed_within
from cobaya_dali.evaluate.caller import Caller, Service
from cobaya_dali.evaluate.earlier import Earlier
from cobaya_dali.evaluate.objective import Call, Objective
from cobaya_dali.evaluate.plan import Plan
from cobaya_dali.evaluate.runs import blank_products
from cobaya_dali.evaluate.session import Session
from cobaya_dali.evaluate.stored import Index
from cobaya_dali.evaluate.translation import Translation, Unusable
from cobaya_dali.files.store import Record, Store
from cobaya_dali.model.start import guessed_steps
from cobaya_dali.theories.expanded_theory import input_table
from cobaya_dali.tuning import Planning, Repeats

log = logging.getLogger("dali")


class Borrower:
    """Enters into the `session`'s cache what earlier runs have computed.

    `first` is its own first call. The `objective` pays for the calls that check the others.
    """

    def __init__(
        self,
        session: Session,
        plan: Plan,
        objective: Objective,
        first: Call,
        rng: np.random.Generator,
    ) -> None:
        self._session, self._plan, self._first, self._rng = session, plan, first, rng
        self._objective, self._prior = objective, objective.prior
        self._cache, self._shared = session.cache, session.shared

    def borrow(self, run: Earlier) -> tuple[list[Answer], list[Store]]:
        """The calls, and those of the run's stores that are of this very model."""
        cache, borrowed, same, reasons = self._cache, list[Answer](), list[Store](), list[str]()
        own = cache.store and cache.store.folder.resolve()
        for store in (store for store in run.stores if store.folder.resolve() != own):
            skipped = Counter[str]()
            try:
                if (room := Repeats.MOST_BORROWED - len(cache.borrowed)) > 0:
                    is_same, records = self._records(store, skipped)
                    borrowed += cache.adopt(list(islice(records, room)), borrowed=True)
                    same += [store] * is_same
                if room <= 0 or next(records, None):
                    reasons.append("the rest, which a fit does not need")
            except Unusable as reason:
                reasons.append(str(reason))
            reasons += [f"{count} that {why}" for why, count in skipped.items() if count]
        why = "; ".join(dict.fromkeys(reasons))
        if borrowed:
            log.info("Reusing %d calls of %s%s.", len(borrowed), run.name, why and f" (not: {why})")
        elif why or not run.stores:
            log.info("No call of %s is reused: %s.", run.name, why or "it has stored none")
        return borrowed, same

    def _records(self, store: Store, skipped: Counter[str]) -> tuple[bool, Iterator[Record]]:
        """Whether the store is of this very model; and its calls, as this model would give them."""
        if (first := store.first) is None:
            raise Unusable("none of them has an answer")
        if "about" not in first:
            raise Unusable("its store does not say which parameters its calls are of")
        names, identity = json.loads(str(first["about"]))["names"], self._session.identity
        kinds = (sorted(answers_in(record, record)) for record in (first, self._shared))
        is_alike = next(kinds) == next(kinds) and names == list(self._prior.names)
        is_alike &= all(str(first.get(k)) == str(self._shared.get(k)) for k in ("layout", "held"))
        change = store.difference(identity)
        if is_alike and not change:
            twins = self._twins(store, names)
            if not (change := self._change(twins, lambda record: answers_in(record, first))):
                return True, self._as_they_are(store, skipped)
            change = f"the model {change}"
        if not self._plan.held:
            raise Unusable(f"{change or 'the model has changed'}, and no theory is recorded")
        if change := store.difference(identity, self._plan.theories):
            raise Unusable(change)
        translation = Translation(first, self._shared, self._plan)
        self._check_own_call()
        offset = self._offset(self._twins(store, names), translation)
        return False, self._replayed(store, names, lambda r: translation(r) + offset, skipped)

    def _twins(self, store: Store, names: Sequence[str]) -> list[tuple[Record, Array]]:
        """Stored calls that lie well apart, each with this run's point for it.

        Where this run has called already, a repeat is free; so one set serves a folder of runs.
        """
        prior, index = self._prior, Index.of(store, len(names))
        points = self._points(index.points, names, scatter=False)
        rows = np.flatnonzero(are_filed_within(prior, points))
        if not len(rows):
            raise Unusable("the prior excludes them all")
        made = [one.point for one in self._cache.answers if one not in self._cache.borrowed]
        common = [j for j, name in enumerate(prior.names) if name in names]
        called = {point[common].tobytes(): point for point in made}
        known = {
            i: called[key]
            for i, x in enumerate(points[rows])
            if (key := x[common].tobytes()) in called
        }
        count = int(min(Repeats.MOST_REPEATS, len(known) + self._objective.remaining // 2))
        if not count:
            raise Unusable("`max_calls` leaves no call to check them")
        chosen = well_apart(points[rows], index.loglikes[rows], count, list(known))
        twins = (store.get(index.points[rows[i]], False) for i in chosen)
        return [
            (record, known.get(i, points[rows[i]]))
            for i, record in zip(chosen, twins, strict=True)
            if record
        ]

    def _change(
        self,
        twins: list[tuple[Record, Array]],
        theirs: Callable[[Record], Answers],
        ours: Callable[[Record], Answers] | None = None,
        shares: Mapping[str, float] | None = None,
    ) -> str | None:
        """How this model's calls differ from their `twins`, in the answers that these pick out."""

        def repeat(row: int, times: int) -> Answers:
            point, record = twins[row][1], None
            if times:
                point = nudged(self._prior.wrapped(point), times, self._prior)
                record = self._session.pool.one(Caller.repeat, point, self._shared)
            else:
                record = self._objective(point[None])[0].record()
            return (ours or theirs)(record) if record and "failure" not in record else {}

        return change_in([theirs(record) for record, _ in twins], repeat, shares)

    def _offset(self, twins: list[tuple[Record, Array]], translation: Translation) -> Array:
        """What the earlier products lack of ours. It is zero unless a code has been retuned."""
        if not (twins := [twin for twin in twins if "products" in twin[0]]):
            raise Unusable("they hold no products")
        self._require_same_inputs([twin[0] for twin in twins], np.array([t[1] for t in twins]))
        offset = np.zeros_like(self._shared["products"])

        def ours(record: Record) -> Answers:
            return translation.asked(record["products"]) if "products" in record else {}

        def theirs(record: Record) -> Answers:
            return translation.asked(translation(record) + offset)

        def require_same(twins: list[tuple[Record, Array]], share: float) -> None:
            shares = {key: share * slack for key, slack in translation.retuned.items()}
            if change := self._change(twins, theirs, ours, shares):
                raise Unusable(f"the theory {change}")

        require_same(twins, Repeats.RETUNED_SHARE)
        if translation.retuned:
            new, old = ours(self._objective(twins[0][1][None])[0].record()), theirs(twins[0][0])
            for key in (key for key in translation.retuned if key in new):
                translation.asked(offset)[key][...] = np.nan_to_num(new[key] - old[key])
            require_same(twins, Repeats.RETUNED_REST)
        return offset

    def _require_same_inputs(self, records: Sequence[Record], points: Array) -> None:
        names = sorted(self._plan.wiring.varied_inputs(self._plan.theories))
        inputs = input_table(self._prior.column(name, points) for name in names)
        recorded = np.array([record["inputs"] for record in records])
        if inputs.shape != recorded.shape or not np.allclose(inputs, recorded, 1e-12, 1e-300):
            raise Unusable("the theory's inputs now follow from the parameters in another way")

    def _check_own_call(self) -> None:
        """Recorded products must be all that the likelihoods take from the theory."""
        call = self._first
        (record,) = self._run(call.point[None], call.record()["products"][None])
        if (
            "failure" in record
            or 2 * np.abs(record["loglikes"] - call.loglikes).max() > Planning.SAME_CHI2
        ):
            raise Unusable("the likelihoods take more from the theory than is recorded")

    def _run(self, points: Array, vectors: Array) -> list[Record]:
        """All the likelihoods, on this run's own layout of products."""
        return self._session.server(self._service, self._prior.wrapped(points), vectors=vectors)

    @cached_property
    def _service(self) -> Service:
        plan = self._plan
        return Service([*plan.model.likelihood], plan.recorded, blank_products(self._shared, plan))

    def _points(self, theirs: Array, names: Sequence[str], *, scatter: bool) -> Array:
        """A parameter that is new may `scatter` about the start, since no theory depends on it."""
        prior, start = self._prior, self._prior.wrapped(self._first.point)
        points = np.tile(start, (len(theirs), 1))
        if scatter:
            steps = 2 * guessed_steps(self._plan.model, prior) * self._rng.normal(size=points.shape)
            inside = self._first.point + steps
            outside = (inside < prior.lower) | (inside > prior.upper)
            points = prior.wrapped(points + np.where(outside, -steps, steps))
        for j, name in enumerate(prior.names):
            points[:, j] = theirs[:, names.index(name)] if name in names else points[:, j]
        return points

    def _as_they_are(self, store: Store, skipped: Counter[str]) -> Iterator[Record]:
        # Failures are left behind, since no repeat has vouched for them.
        for record in (record for record in store.others([]) if "failure" not in record):
            if are_filed_within(self._prior, record["point"][None])[0]:
                yield record
            else:
                skipped["lie outside the prior"] += 1

    def _replayed(
        self,
        store: Store,
        names: Sequence[str],
        translate: Callable[[Record], Array],
        skipped: Counter[str],
    ) -> Iterator[Record]:
        prior, outputs = self._prior, [f"derived/{n}" for n in self._plan.model.output_params]
        records = (record for record in store.others([]) if "products" in record)
        while chunk := list(islice(records, Repeats.CHUNK)):
            points = self._points(np.array([r["point"] for r in chunk]), names, scatter=True)
            allowed = are_filed_within(prior, points)
            skipped["lie outside the prior"] += int((~allowed).sum())
            if not (chunk := [record for record, kept in zip(chunk, allowed, strict=True) if kept]):
                continue
            self._require_same_inputs(chunk, points := points[allowed])
            vectors = np.array([translate(record) for record in chunk])
            runs = self._run(points, vectors)
            for run, old, point, vector in zip(runs, chunk, points, vectors, strict=True):
                if "trouble" in run:
                    raise Unusable(str(run["trouble"]))
                if "failure" not in run:
                    run |= {"products": vector, "inputs": old["inputs"]}
                    run |= {k: v for k, v in products_in(run, self._shared).items() if k in outputs}
                yield run | {"point": point}
