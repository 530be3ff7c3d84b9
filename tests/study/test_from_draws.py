"""Studies of the test from a posterior draw."""

import pymc as pm
import pytest

import pymc_acss as pm_acss
from tests.anchors.models import from_the_prior
from tests.helpers import FAST, assert_at_most, assert_rate, first
from tests.irregular import MODELS, X


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (lambda: pm.Flat("a"), "'a' has no law"),
        (lambda: (a := pm.Normal("a"), pm.Potential("soft", -(a**2)))[0], "Potential 'soft'"),
        (
            lambda: pm.Normal("a", [0, 1], transform=pm.distributions.transforms.ordered)[0],
            "transform of 'a' narrows",
        ),
    ],
)
def test_a_prior_that_cannot_be_drawn_exactly_is_refused(prior, cause):
    with pm.Model() as model:
        pm.Normal("y", prior(), observed=X)
    with pytest.raises(pm_acss.UnsupportedModelError, match=cause):
        from_the_prior(model, first, 1)


def test_a_study_from_the_prior_is_the_same_in_processes_and_resumed(tmp_path):
    build, T = MODELS["Time and event flag"]
    alone = from_the_prior(build(), T, 6)
    from_the_prior(build(), T, 3, store=tmp_path)
    assert list(from_the_prior(build(), T, 6, store=tmp_path, cores=2)) == list(alone)
    with pytest.raises(ValueError, match="different study"):
        from_the_prior(MODELS["Free knot"][0](), T, 3, store=tmp_path)


def test_a_study_runs_its_own_chains_at_a_fixed_truth():
    options = {**FAST, "copies": 19, "methods": ["posterior", "oracle"], "runs": 30}
    truth = {"rates": [2, 9], "change": 8}
    study = pm_acss.calibrate(MODELS["Change point"][0](), first, truth=truth, **options)
    assert_at_most(study.pvalues["posterior"], 0.2)
    assert_rate(study.pvalues["oracle"], 0.5)
    assert study.pvalues["posterior"].corr(study.pvalues["oracle"]) > 0.5
