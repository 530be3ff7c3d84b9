"""The tape against PyTensor's own evaluation, on random graphs and on awkward ops."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from pytensor.ifelse import ifelse
from pytensor.tensor.extra_ops import CumOp

from pymc_acss._graph import operations
from pymc_acss._graph.rewrite import stabilised
from pymc_acss._graph.tape import Tape

N = 6
REPEATS = np.array([0, 2, 2, 5, 0, 1])


def as_matrix(a):
    return a.reshape((2, 3))


def positive_definite(a):
    return pt.outer(pt.tanh(a), pt.tanh(a)) + np.eye(N)


def loop(*args, **options):
    return pytensor.scan(*args, **options, return_updates=False)


# Each takes two float vectors and a vector of whole numbers below N, and gives a float vector.
STEPS = {
    "arithmetic": lambda a, b, k: a * b - a / (2 + b**2) + k,
    "stabilised": lambda a, b, k: pt.log(pt.sigmoid(a)) + pt.log(1 + pt.exp(pt.tanh(b))),
    "special": lambda a, b, k: pt.gammaln(1 + a**2) + pt.erf(b),
    "branches": lambda a, b, k: pt.switch(k > 2, pt.clip(a, -0.5, 0.7), pt.maximum(a, b + 0.1)),
    "truth values": lambda a, b, k: a * pt.stack([k > 1, k > 3]).sum(axis=0) + b * pt.any(k > 4),
    "reductions": lambda a, b, k: a * as_matrix(b).max(axis=0).sum() + pt.tanh(as_matrix(a)).prod(),
    "whole sum": lambda a, b, k: a + (0.7 * k + 0.05).sum(dtype="int64") * 0.1 * b,
    "softmax": lambda a, b, k: pt.special.log_softmax(as_matrix(a), axis=0).ravel() + b,
    "cumulative": lambda a, b, k: pt.cumsum(a) + pt.cumprod(pt.tanh(as_matrix(b)), axis=1).ravel(),
    "layout": lambda a, b, k: pt.concatenate([as_matrix(a).T.ravel()[:2], pt.repeat(b[::-3], 2)]),
    "fixed index": lambda a, b, k: a[REPEATS] + b[-1],
    "moving index": lambda a, b, k: a[k] + b[k - 3] + as_matrix(b)[:, k % 3].sum(axis=0),
    "increment": lambda a, b, k: pt.inc_subtensor(a[REPEATS], b) + pt.inc_subtensor(a[k], b),
    "no duplicates": lambda a, b, k: pt.inc_subtensor(a[REPEATS], b, ignore_duplicates=True),
    "set": lambda a, b, k: pt.set_subtensor(a[1:4], b[:3]),
    "set into integers": lambda a, b, k: a * pt.set_subtensor(k[:2], 0.7 * k[2:4] + 0.05),
    "mask": lambda a, b, k: pt.set_subtensor(a[k > 2], b[k > 2] ** 2) + b[k < 2].sum(),
    "moving slice": lambda a, b, k: a + b[: k[0]].sum() + pt.arange(k[1]).sum(),
    "ifelse": lambda a, b, k: ifelse(k[0] > 2, a, b),
    "uneven ifelse": lambda a, b, k: (
        a + ifelse(k[0] > 2, a[: b.shape[0] - 5 + 0 * k[0]], b[: 3 + 0 * k[0]]).sum()
    ),
    "sort": lambda a, b, k: pt.sort(a) + b[pt.argsort(k + np.arange(N) / 10)],
    "product": lambda a, b, k: (as_matrix(a) @ as_matrix(b).T @ as_matrix(a)).ravel(),
    "solve": lambda a, b, k: pt.linalg.solve_triangular(
        pt.linalg.cholesky(positive_definite(a)), b, lower=True
    ),
    "inverse": lambda a, b, k: pt.linalg.inv(positive_definite(a)) @ b,
    "recurrence": lambda a, b, k: loop(lambda u, s, r: r * s + u, a, b[0], pt.tanh(b[1])),
    "growing slices": lambda a, b, k: loop(
        lambda t, v: v[:t].sum(), pt.arange(1, N + 1), non_sequences=[a]
    ),
}


def random_graph(rng, first):
    """The inputs and the scalar output of three steps: the one named, and two at random."""
    theta = pt.tensor(shape=(N,), dtype="float64")
    x = pt.tensor(shape=(N,), dtype="float64")
    made = [theta, pt.sin(theta * x + np.arange(N))]
    for name in [first, *rng.choice(list(STEPS), 2)]:
        other = made[rng.integers(len(made))]
        result = STEPS[name](made[-1], other, x.astype("int64"))
        made.append(pt.sin(pt.specify_shape(result, (N,)) + rng.normal(size=N)))
    return theta, x, made[-1] @ rng.normal(size=N)


def assert_agrees(name, seed):
    rng = np.random.default_rng([seed, list(STEPS).index(name)])
    theta, x, value = random_graph(rng, name)
    theirs = pytensor.function([theta, x], [value, pt.grad(value, theta)], mode=Mode("py", None))
    value = stabilised(value)
    inputs = {"theta": (theta, np.zeros(N)), "x": (x, np.zeros(N))}
    thetas = rng.normal(size=(3, N))
    xs = rng.integers(N, size=(4, N)).astype(float)
    ours = Tape(inputs, [value, pt.grad(value, theta)])(theta=thetas[None], x=xs[:, None])
    for i, j in np.ndindex(4, 3):
        for found, expected in zip(ours, theirs(thetas[j], xs[i]), strict=True):
            found = np.broadcast_to(found, (4, 3, *found.shape[2:]))
            np.testing.assert_allclose(found[i, j], expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", STEPS)
def test_values_and_gradients_of_random_graphs(name, seed):
    assert_agrees(name, seed)


def test_a_wrong_rule_is_caught(monkeypatch):
    monkeypatch.setitem(operations._BUILDERS, CumOp, lambda *_: lambda x: x)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_agrees("cumulative", 0)


def test_a_subclass_with_code_of_its_own_runs_it():
    class Doubled(CumOp):
        def perform(self, node, inputs, outputs):
            outputs[0][0] = 2 * np.cumsum(inputs[0])

    x = pt.dvector()
    (found,) = Tape({"x": (x, np.ones(3))}, [Doubled(axis=0)(x)])(x=np.ones((1, 1, 3)))
    assert found.ravel().tolist() == [2, 4, 6]


def test_an_index_out_of_range_spoils_its_own_entry_alone():
    k = pt.lvector()
    table = pt.constant(np.arange(6.0).reshape(2, 3))
    tape = Tape({"k": (k, np.zeros(3, dtype=int))}, [table[0][k], table[:, k]])
    row, columns = tape(k=np.array([[[1, 3, -1]]]))
    np.testing.assert_array_equal(row[0, 0], [1, np.nan, 2])
    np.testing.assert_array_equal(columns[0, 0], [[1, np.nan, 2], [4, np.nan, 5]])
