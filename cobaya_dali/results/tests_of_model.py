"""The tests of a model that the options ask for, as the content of <output>.tests.json."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cobaya_dali.core.significance import tests_in_words
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.errors import DALIError
from cobaya_dali.posterior.circle import turned
from cobaya_dali.posterior.evidence import total
from cobaya_dali.posterior.log_z import evidence_from
from cobaya_dali.posterior.profile import THRESHOLDS, Profile
from cobaya_dali.posterior.quantiles import shortest_interval
from cobaya_dali.results import hypothesis
from cobaya_dali.results.belt import LEVELS, feldman_cousins
from cobaya_dali.results.best_fit import Maxima
from cobaya_dali.results.goodness import goodness_of, prior_volume
from cobaya_dali.results.hypothesis import SEVERAL_MODES, Entry
from cobaya_dali.results.posterior import WholePosterior
from cobaya_dali.results.withholding import withholding
from cobaya_dali.verdict.issues import Code, Issue

log = logging.getLogger("dali")


@dataclass(frozen=True, eq=False)
class Tests:
    """The `entries` so far, the `issues` of those that are withheld, and the `maxima` as refined.

    Each test starts from the same `maxima`, so it makes the same calls with or without the others.
    """

    whole: WholePosterior
    maxima: Maxima
    entries: Entry = field(default_factory=dict)
    issues: Sequence[Issue] = ()

    def with_hypothesis(self, surrogate: Surrogate) -> "Tests":
        job, issues = self.whole.job, list(self.issues)
        values, paid, seed = job.options.hypothesis or {}, job.session.cache.paid, job.seed / "test"
        entry: Entry = {}
        with withholding("The test of the hypothesis", issues):
            maxima, index = hypothesis.with_simpler(self.maxima, values)
            entry = hypothesis.wilks(maxima, peak := maxima.peaks[index], values)
            with withholding("A calibrated p-value", issues, entry["notes"]):
                if maxima.has_several or index != maxima.top:
                    raise DALIError(SEVERAL_MODES)
                peak, entry = hypothesis.calibrated(peak, entry, seed)
            with withholding("The Bayes factor", issues, entry["notes"]):
                if len(maxima.peaks) > 1:
                    raise DALIError(
                        "With several modes, the simpler model may have others too. Run it by "
                        "itself, with `evidence` and `reuse`."
                    )
                integral, rng = total(self.whole.integrals)[0], job.seed.rng("evidence")
                larger = evidence_from(integral, surrogate, rng, trusted=True)
                simpler = hypothesis.evidence_of(peak, values, surrogate, seed)
                entry["log_bayes"] = larger.log_z - simpler.log_z
                entry["log_bayes_error"] = float(np.hypot(larger.error, simpler.error))
                if (verdict := surrogate.of_terms.verdict) != "reliable":
                    entry["notes"].append(
                        f"ln B may be off by more, as the surrogate is {verdict}."
                    )
            entry["calls"] = job.session.cache.paid - paid
        return self._plus({"hypothesis": entry or None}, issues)

    def with_belts(self, profiles: Sequence[Profile]) -> "Tests":
        job, issues = self.whole.job, list(self.issues)
        entries: Entry = dict.fromkeys(job.options.feldman_cousins or ())
        peak = self.maxima.peaks[self.maxima.top]
        for profile in (profile for profile in profiles if profile.name in entries):
            paid, entry = job.session.cache.paid, Entry(dict.fromkeys(LEVELS), notes=[])
            with withholding(f"The belt of {profile.name}", issues, entry["notes"]):
                if self.maxima.has_several:
                    raise DALIError(SEVERAL_MODES)
                entry = feldman_cousins(peak, profile, job.seed / "belt" / profile.name)
            plain = (list(profile.interval(level)) for level in THRESHOLDS.values())
            entries[profile.name] = entry | {
                "profile": dict(zip(LEVELS, plain, strict=True)),
                "bayesian": dict(self._bayesian(profile)),
                "calls": job.session.cache.paid - paid,
            }
        return self._plus({"feldman_cousins": entries} if entries else {}, issues)

    def _bayesian(self, profile: Profile) -> Iterator[tuple[str, list[float]]]:
        whole, prior = self.whole, self.whole.modes[0].prior
        column, rng = prior.names.index(profile.name), whole.job.seed.rng("bayesian")
        own = [
            m.chain.points[whole.inside(k, m.chain.points), column]
            for k, m in enumerate(whole.modes)
        ]
        if len(own) > 1:
            own = [
                rng.choice(x, int(mass * len(own[0])))
                for x, mass in zip(own, whole.masses, strict=True)
            ]
        draws, bounds = np.concatenate(own), (prior.lower[column], prior.upper[column])
        if period := prior.periods[column]:
            draws, bounds = turned(draws, profile.best, period), (-np.inf, np.inf)
        for label, level in LEVELS.items():
            yield label, shortest_interval(draws, level, bounds)

    def with_goodness(self) -> "Tests":
        peak, issues = self.maxima.peaks[self.maxima.top], list(self.issues)
        entries: Entry = {"goodness": None}
        with withholding("The goodness of fit", issues):
            entries["goodness"] = goodness_of(peak, self.whole.job.seed / "goodness")
            entries["prior_volume"] = shifted = prior_volume(peak)
            if shifted:
                issues.append(Issue(Code.PRIOR_VOLUME, facts={"names": ", ".join(shifted)}))
        return self._plus(entries, issues)

    def _plus(self, entries: Entry, issues: Sequence[Issue]) -> "Tests":
        for line in tests_in_words(entries):
            log.info("%s", line)
        return replace(self, entries=self.entries | entries, issues=issues)


def tests_of(
    whole: WholePosterior, maxima: Maxima, profiles: Sequence[Profile], surrogate: Surrogate
) -> Tests:
    tests, options = Tests(whole, maxima), whole.job.options
    tests = tests.with_goodness() if options.goodness else tests
    tests = tests.with_hypothesis(surrogate) if options.hypothesis else tests
    return tests.with_belts(profiles)
