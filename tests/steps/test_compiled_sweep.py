"""A sweep gives the same copies whether or not it is compiled."""

import numpy as np
import pytest

from pymc_acss.steps import _warmup
from tests.helpers import design, regression, run

Z = design(4000, 2)


@pytest.mark.parametrize("law", ["logistic", "poisson", "nb", "normal"])
def test_the_sweep_in_numpy_gives_the_copies_of_the_compiled_one(law, monkeypatch):
    rng = np.random.default_rng(0)
    found = []
    y = rng.binomial(1, 0.4, 60) if law == "logistic" else rng.negative_binomial(2, 0.3, 60)
    y = rng.normal(size=60) if law == "normal" else y
    for quicker in (True, False):
        monkeypatch.setattr(_warmup.Budget, "covers", lambda *_, answer=quicker: answer)
        found.append(run(regression(law, Z[:60], y), lambda y: y @ Z[60:120, 1]).copies)
    np.testing.assert_array_equal(*found)
