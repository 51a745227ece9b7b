"""p-values as σ, and the tests of a model in words, from the entries of <output>.tests.json."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from scipy.special import ndtri

from cobaya_dali.files.text import rounded, with_error


def in_sigmas(p_value: float) -> float:
    """Two-sided, so 0.05 is 1.96. It stays finite where the p-value underflows."""
    return abs(float(ndtri(max(p_value, 1e-300) / 2)))


def intervals_in_words(intervals: Mapping[str, Sequence[float]]) -> str:
    """Each by its label, rounded to half the narrowest."""
    error = min(high - low for low, high in intervals.values()) / 2
    return ", ".join(
        f"{label} in [{rounded(low, error)}, {rounded(high, error)}]"
        for label, (low, high) in intervals.items()
    )


def given_in(tests: Mapping[str, Any]) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """The words and the entry of each test that is not withheld."""
    if entry := tests.get("hypothesis"):
        yield hypothesis_in_words(entry), entry
    for kind, in_words in (("feldman_cousins", belt_in_words), ("goodness", goodness_in_words)):
        for name, entry in (tests.get(kind) or {}).items():
            if entry:
                yield in_words(name, entry), entry | {"name": name}


def tests_in_words(tests: Mapping[str, Any]) -> list[str]:
    return [words for words, _ in given_in(tests)]


def hypothesis_cells(entry: Mapping[str, Any]) -> dict[str, str]:
    """For a table. A number has its error's first digit, or is given with that error."""
    sigma, bayes = f"{entry['sigma_wilks']:.1f} (Wilks)", "-"
    if entry["sigma"] is not None:
        sigma = rounded(entry["sigma"], 10 * entry["sigma_error"])
    if entry["log_bayes"] is not None:
        bayes = with_error(entry["log_bayes"], entry["log_bayes_error"])
    return {
        "against": ", ".join(f"{name} = {value:g}" for name, value in entry["fixed"].items()),
        "delta chi2": rounded(entry["delta_chi2"], 10 * entry["delta_chi2_error"]),
        "sigma": sigma,
        "ln B": bayes,
    }


def hypothesis_in_words(entry: Mapping[str, Any]) -> str:
    cells, error, parts = hypothesis_cells(entry), entry["delta_chi2_error"], entry["by_likelihood"]
    split = ", ".join(f"{name} {rounded(value, 10 * error)}" for name, value in parts.items())
    split = f" ({split})" if len(parts) > 1 else ""
    words = [f"Against {cells['against']}: delta chi2 = {cells['delta chi2']}{split}."]
    if entry["p_value"] is not None:
        p_value = with_error(entry["p_value"], entry["p_error"])
        words.append(f"From {entry['mocks']} mocks, p = {p_value}, or {cells['sigma']} sigma.")
    words.append(
        f"Wilks' theorem, uncalibrated, gives p = {entry['p_wilks']:.2g}, or "
        f"{entry['sigma_wilks']:.2f} sigma."
    )
    if entry["log_bayes"] is not None:
        words.append(f"ln B = {cells['ln B']}, which is positive if the larger model wins.")
    return " ".join([*words, *entry["notes"]])


def belt_in_words(name: str, entry: Mapping[str, Any]) -> str:
    kinds = {
        "Feldman-Cousins": entry,
        "plain profile": entry["profile"],
        "Bayesian": entry["bayesian"],
    }
    parts = (
        f"{kind} {intervals_in_words({f'{level}%': own[level] for level in ('68', '95')})}"
        for kind, own in kinds.items()
        if own["68"]
    )
    return " ".join([f"Intervals of {name}: {'; '.join(parts)}.", *entry["notes"]])


def goodness_in_words(name: str, entry: Mapping[str, Any]) -> str:
    def largest(shifts: Mapping[str, float]) -> str:
        moved = max(shifts, key=lambda parameter: abs(shifts[parameter]))
        return f"{moved} moves by {shifts[moved]:+.2f} sigma"

    facts = [f"chi2 = {entry['chi2']:.1f} for {entry['data']} data"] if entry["data"] else []
    if entry["p_value"] is not None:
        facts.append(f"p = {with_error(entry['p_value'], entry['p_error'])}")
    words = [f"Goodness of {name}: {', '.join(facts) or 'unknown'}."]
    if "left_out" in entry:
        words.append(f"Without it, {largest(entry['left_out'])}.")
    for datum in entry["influential"][:1]:
        kind = entry["left_out_each"]["of"]
        words.append(f"Without {kind} {datum['index']}, {largest(datum['shift'])}.")
    return " ".join([*words, *entry["notes"]])
