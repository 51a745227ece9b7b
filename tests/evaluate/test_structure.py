"""Blocks and linear parameters, on functions whose structure is plain to see."""

import numpy as np

from cobaya_dali.evaluate.structure import structure_of

K = np.linspace(0.1, 1, 5)


def tracer(slow, bias, *amplitudes):
    return np.exp(slow * K) * bias**2 + sum(bias * a * K**n for n, a in enumerate(amplitudes))


def found(function, count, read=()):
    def probe(points):
        return {"like": np.array([function(x) for x in points])}

    point = np.random.default_rng(0).uniform(0.5, 1, count)
    columns = {"like": np.arange(count)}
    return structure_of(probe, columns, read, np.array([0]), point, np.full(count, 0.1))


def described(structure):
    blocks = structure.blocks["like"]
    return sorted((b.rows.tolist(), b.columns.tolist(), b.linear.tolist()) for b in blocks)


def test_a_joint_likelihood_falls_into_its_tracers():
    structure = found(lambda x: np.append(tracer(x[0], *x[1:5]), tracer(x[0], *x[5:])), 8)
    assert described(structure) == [
        ([0, 1, 2, 3, 4], [0, 1], [2, 3, 4]),
        ([5, 6, 7, 8, 9], [0, 5], [6, 7]),
    ]
    assert (structure.moves != 0).sum(axis=1).tolist() == [2, 2, 1]


def test_a_gain_does_not_shut_out_the_amplitudes_that_it_multiplies():
    structure = found(lambda x: x[1] * tracer(x[0], 1, *x[2:]), 6)
    assert described(structure) == [([0, 1, 2, 3, 4], [0, 1], [2, 3, 4, 5])]


def test_a_parameter_that_changes_the_rest_is_not_linear():
    structure = found(lambda x: np.append(tracer(x[0], 1, *x[1:]), x[1]), 5, ["like"])
    assert described(structure) == [([0, 1, 2, 3, 4, 5], [0, 1], [2, 3, 4])]


def test_nothing_is_claimed_where_all_parameters_mix():
    assert not found(lambda x: np.sin(K * x.sum()), 6).blocks
