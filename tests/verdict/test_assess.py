"""The verdict as a function of its issues."""

import string

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cobaya_dali.core.assessment import VERDICTS, worst
from cobaya_dali.verdict.assess import assess
from cobaya_dali.verdict.extrapolation import extrapolation
from cobaya_dali.verdict.issues import Code, Grounds, Issue, Remedy
from cobaya_dali.verdict.words import WORDS

FACTS = {
    name: 1
    for words in WORDS.values()
    for _, name, _, _ in string.Formatter().parse(words)
    if name not in (None, "shift")
}
ISSUES = st.builds(
    Issue,
    st.sampled_from(Code),
    st.none() | st.floats(0, 1),
    st.sampled_from(("reliable",) * 6 + VERDICTS),
    st.just(FACTS),
    st.none() | st.sampled_from(Remedy),
)


def judged(**shifts):
    return assess(Grounds(tuple(Issue(Code(c), shift, facts=FACTS) for c, shift in shifts.items())))


@pytest.mark.parametrize(
    ("shift", "verdict"),
    [(0.15, "reliable"), (0.16, "approximate"), (0.4, "approximate"), (0.41, "unreliable")],
)
def test_the_limits_are_those_of_the_manual(shift, verdict):
    assert judged(fit_error=shift).verdict == verdict


def test_views_of_the_fit_give_their_largest_and_other_sources_add_in_quadrature():
    found = judged(fit_error=0.05, wall=0.12, terms=0.04, chain_noise=0.03)
    assert found.error == pytest.approx(0.13) and not found.reasons


def test_a_sum_that_passes_the_limit_names_its_large_parts():
    found = judged(fit_error=0.12, chain_noise=0.12, terms=0.01)
    assert found.verdict == "approximate" and found.codes == ("fit_error", "chain_noise")


def test_no_error_is_given_where_no_call_has_measured_one():
    found = assess(Grounds((Issue(Code.TAYLOR, limit="unchecked"), Issue(Code.CHAIN_NOISE, 0.02))))
    assert (found.verdict, found.error, found.codes) == ("unchecked", None, ("taylor",))


@given(st.lists(ISSUES, max_size=6), ISSUES)
def test_an_issue_never_helps_and_no_verdict_is_lowered_without_a_reason(issues, more):
    before, after = (assess(Grounds(tuple(some))) for some in (issues, [more, *issues]))
    assert worst(before.verdict, after.verdict) == after.verdict
    assert after.verdict == "reliable" or (after.reasons and after.codes)
    assert assess(Grounds(tuple(reversed(issues)))).verdict == before.verdict


@pytest.mark.parametrize(
    ("share", "verdict"), [(0.005, "reliable"), (0.2, "approximate"), (0.9, "unreliable")]
)
def test_mass_outside_the_calls_counts_even_where_it_looks_like_the_rest(share, verdict):
    rng = np.random.default_rng(0)
    issues = extrapolation(rng.normal(size=(20_000, 2)), rng.random(20_000) < share)
    assert assess(Grounds(tuple(issues))).verdict == verdict
