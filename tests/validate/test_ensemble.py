"""The emcee reference against known distributions."""

import ast
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import LEVELS, SHIFT

from cobaya_dali.validate import ensemble
from cobaya_dali.validate.compare import Summary


def chain_of(logpost, centre, ess=5000, max_steps=2000):
    rng = np.random.default_rng(SHIFT)
    walkers = ensemble.Ensemble(logpost, rng.normal(centre, 0.05, (300, len(centre))), rng)
    walkers.anneal()
    return walkers.run(ess, max_steps)


def two_modes(x):
    return np.logaddexp(*(np.log(m) - np.square(x - c).sum(1) / 2 for m, c in ((1, 4), (4, -4))))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("logpost", "centre", "below"),
    [
        (lambda x: -np.square(x).sum(1) / 2, [0] * 4, stats.norm.cdf),
        (lambda x: -2.5 * np.log1p(np.square(x).sum(1) / 3), [0, 0], stats.t(3).cdf),
        (
            lambda x: -(x[:, 0] ** 2 + 30 * (x[:, 1] - x[:, 0] ** 2) ** 2) / 2,
            [0, 0],
            stats.norm.cdf,
        ),
        (two_modes, [4, 4], lambda x: 0.2 * stats.norm.cdf(x - 4) + 0.8 * stats.norm.cdf(x + 4)),
    ],
    ids=["gaussian", "heavy tail", "banana", "two modes"],
)
def test_quantiles_are_right_from_a_start_that_lacks_the_tails(logpost, centre, below):
    chain = chain_of(logpost, centre)
    summary = Summary.of(chain.points)
    found, noise = summary.values[:4, 0], summary.errors[:4, 0]
    assert chain.converged and (noise < 0.3).all()
    assert (below(found - 6 * noise) < LEVELS).all() and (below(found + 6 * noise) > LEVELS).all()


@pytest.mark.slow
def test_a_chain_that_is_too_short_has_not_converged():
    assert not chain_of(lambda x: -np.square(x).sum(1) / 2, [0] * 12, 100, 200).converged


def test_it_takes_nothing_from_our_sampler():
    tree = ast.parse(Path(ensemble.__file__).read_text("utf-8"))
    imported = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert not any(module.startswith("cobaya_dali.posterior") for module in imported)
