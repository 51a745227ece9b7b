"""The words of each issue, with its cure. Nothing reads them but the user."""

from collections.abc import Sequence

from cobaya_dali.core.assessment import in_sigma
from cobaya_dali.verdict.issues import Code, Issue, Remedy

# A code whose words name no cure comes with a `Remedy`, or is only a note.
WORDS = {
    Code.FIT_ERROR: (
        "The last exact calls imply a shift of {implied}, and fitting them moved the posterior by "
        "{moved}."
    ),
    Code.UNTESTED_FIT: "Too few of the last exact calls fell in the posterior to test it.",
    Code.UNSETTLED: "The calls ran out before the fit had settled.",
    Code.MISFIT: "Its chi2 is off by {misfit} r.m.s., which can bend the contours.",
    Code.FEW_TESTS: "Only {count} calls tested it.",
    Code.BEATEN: "An exact call is better than it says, by {chi2:.3g} in chi2.",
    Code.WALL: "The calls have not pinned down where the model begins to fail.",
    Code.SEAM: (
        "The posterior winds round a periodic parameter, and the fit loses part of it. If that is "
        "a phase, measure it from the middle of the data."
    ),
    Code.TAIL: "A tail of the posterior is cut off where the calls end, and may go on.",
    Code.UNSEEN: "The chain found mass that no call has tested, which may be a false mode.",
    Code.FAILURES: (
        "The model fails inside the posterior, where an MCMC would find zero and the surrogate "
        "does not: mend the model, or exclude that region with a prior."
    ),
    Code.EXTRAPOLATION: (
        "It extrapolates: {share:.0%} of the posterior lies outside the region that the model "
        "calls cover. Raise `max_calls`; or, if data or priors have changed, build anew."
    ),
    Code.DERIVED: "The derived parameter {name} is off by {error}: do not use it.",
    Code.DERIVED_UNDEFINED: "The derived parameter {name} is not always finite: do not use it.",
    Code.NO_TEST: "No calls were left for a check: raise `max_calls`.",
    Code.TAYLOR: (
        "A Taylor expansion at one point can be off by 0.5 sigma or more: set `refine: true`, or "
        "test it with `cobaya-dali validate`."
    ),
    Code.DERIVED_FILE: (
        "It was derived ({step}) from what was {verdicts}, and no exact call has tested the new "
        "posterior: `cobaya-dali validate --surrogate` does that."
    ),
    Code.POOR_FIT: (
        "The best point is no fit, and {calls} calls over the prior found nothing better: give a "
        "better `ref`, or raise `max_calls`."
    ),
    Code.POOR_MODEL: (
        "The best point is no fit, and {calls} calls over the prior found nothing better: check "
        "the model and the data."
    ),
    Code.FLAT: (
        "The likelihood is flat in {names}, and {calls} calls over the prior found nothing "
        "better: give a `ref` if it has a narrow peak."
    ),
    Code.OFF_CENTRE: (
        "The peak of a periodic parameter was found too late: give a better `ref`, or raise "
        "`max_calls`."
    ),
    Code.UNSEARCHED: (
        "The search for further modes was cut short: raise `max_calls`, or give a narrow `ref` if "
        "this is the only one."
    ),
    Code.MODES: "It has {count} modes, with {shares} of the mass.",
    Code.MODES_TOUCH: (
        "Its modes touch, and their fits disagree where they do: run an exact sampler."
    ),
    Code.TIMEOUTS: (
        "The posterior is cut where calls outlast `timeout`: raise that if they are only slow."
    ),
    Code.THEORY_FAILS: (
        "The theory fails beside the posterior, where its expansion answers all the same: exclude "
        "that region with a prior."
    ),
    Code.INHERITED: "The surrogate in {component} is itself {verdict}: rebuild it.",
    Code.TERMS: (
        "The fit to {names} is {verdict}: DALISampler corrects its chain for that, and DALITheory "
        "can serve the real likelihoods."
    ),
    Code.CORRECTED: "The chain was corrected with runs of {names}; the file alone is {verdict}.",
    Code.UNCORRECTED: "Its chain could not be corrected. {reason}: set `route: residuals`.",
    Code.CHAIN_NOISE: "Its chain is short, and may be off by {shift}: raise `ess`.",
    Code.CHAIN_UNCONVERGED: (
        "Its chain has not converged (effective size {ess:.0f}): sample the file with a nested "
        "sampler."
    ),
    Code.EXACT_DIFFERS: "The exact chain differs by {shift}: use that one.",
    Code.EXACT_UNEVEN: (
        "The exact chain cannot correct it, as its weights are too uneven: build a better one."
    ),
    Code.WITHHELD: "{what} is not given. {reason}",
    Code.PEAK_UNCONFIRMED: (
        "The peak of the {kind} is not confirmed, and may lie higher: run `minimize` from it."
    ),
    Code.PEAK_UNFITTED: (
        "The search met a high point that could not be fitted, where a better fit may lie: raise "
        "`max_calls`, or run `minimize` too."
    ),
    Code.PRIOR_EDGE: (
        "The best fit stops 5 sigma out in the prior of {names}, as `minimize` does: the "
        "likelihood alone goes on rising. If that prior is data, name it in `profile_priors`."
    ),
    Code.PRIOR_POLE: (
        "The posterior has no peak, as the prior of {names} is infinite where it ends up: use the "
        "likelihood's."
    ),
    Code.PRIOR_VOLUME: (
        "The posterior's mean lies far from its peak in {names}, the sign of a prior-volume "
        "effect: compare its `profile`."
    ),
    Code.NOISY_BEST_FIT: (
        "The best fit's chi2 is that of one call, and the model scatters by {noise:.2f}: raise "
        "its accuracy settings."
    ),
}
REMEDIES = {
    Remedy.BUDGET: "Raise `max_calls`.",
    Remedy.ACCURACY: "Set `accuracy` to a smaller number.",
    Remedy.NOISE: "The model's own noise dominates: raise its accuracy settings, or `max_calls`.",
    Remedy.FREE_ORDER: "Leave `order` and `form` to be chosen, or raise `max_calls`.",
    Remedy.REPARAMETERISE: (
        "More calls have stopped helping, so the model may be no polynomial here: sample a "
        "smoother parameter (a logarithm, say), or run an exact MCMC from the .covmat."
    ),
}


def in_words(issue: Issue) -> str:
    return WORDS[issue.code].format(shift=in_sigma(issue.shift or 0.0), **issue.facts)


def sentences(issues: Sequence[Issue]) -> tuple[str, ...]:
    """Each once. The issues that share a remedy come first, and it follows them."""
    shared = [in_words(issue) for issue in issues if issue.remedy]
    shared += [REMEDIES[issue.remedy] for issue in issues if issue.remedy]
    return tuple(dict.fromkeys([*shared, *(in_words(i) for i in issues if not i.remedy)]))
