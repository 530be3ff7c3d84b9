"""Posteriors that were poorly sampled."""

import pytest

import pymc_acss as pm_acss
from pymc_acss._compat import arviz_groups
from tests.helpers import first, run
from tests.posteriors import MODEL, only, sampled


@pytest.fixture
def idata():
    return sampled()


def test_poor_sampling_warns(idata):
    groups = arviz_groups(idata)
    stats, posterior = groups["sample_stats"], groups["posterior"]
    diverged = stats.assign(diverging=stats["diverging"] | (stats["draw"] < 20))
    with pytest.warns(pm_acss.AcssWarning, match="10% of the draws in idata diverged"):
        run(MODEL, first, idata=only(idata, "posterior", sample_stats=diverged))
    apart = posterior.assign(slope=posterior["slope"] + 0.2 * (posterior["chain"] - 0.5))
    with pytest.warns(pm_acss.AcssWarning) as caught:
        run(MODEL, first, idata=apart)
    assert "R-hat in idata is up to" in str(caught[0].message)
