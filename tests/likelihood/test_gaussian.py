"""Jointly Gaussian data."""

import numpy as np

from pymc_acss._likelihood.gaussian import Gaussian


def test_a_missing_step_of_a_walk_is_drawn_from_its_bridge():
    walk = Gaussian(np.full(4, 10.0), np.tril(np.ones((4, 4))))
    rng = np.random.default_rng(0)
    drawn = np.array([walk.completed(np.array([1, np.nan, 5, 0]), rng) for _ in range(1000)])
    assert (drawn[:, [0, 2, 3]] == [1, 5, 0]).all()
    # Its law is N(3, 1/2). Each bound is 4 standard errors.
    assert abs(drawn[:, 1].mean() - 3) < 4 * np.sqrt(0.5 / 1000)
    assert abs(drawn[:, 1].var() - 0.5) < 4 * 0.5 * np.sqrt(2 / 1000)
