"""The changed lines of a PyMC model run, and give the old model back when the change is nil."""

import importlib

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

from pymc_acss._adapters.remedies import Change, Form, Remedy
from pymc_acss._causes.code.lines import changed_lines
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import evaluate
from tests.helpers import checked

# The point at which the models are read is no draw from their posterior.
pytestmark = pytest.mark.filterwarnings("ignore::pymc_acss.AcssWarning")

N = 120
_fixed = np.random.default_rng(0)
X = _fixed.uniform(-2, 2, N)
ODD = 'w") or print("\n'
DATA = pd.DataFrame({"x": X, ODD: _fixed.normal(size=N), "ward": [f"w{i % 8}" for i in range(N)]})
W = DATA[ODD].to_numpy()
LAWS = {
    "normal": lambda eta, s: pm.Normal.dist(eta, s),
    "poisson": lambda eta, s: pm.Poisson.dist(s * pm.math.exp(eta)),
    "negative binomial": lambda eta, s: pm.NegativeBinomial.dist(mu=pm.math.exp(eta), alpha=s),
    "gamma": lambda eta, s: pm.Gamma.dist(alpha=s, beta=s / pm.math.exp(eta)),
    "gamma by its mean": lambda eta, s: pm.Gamma.dist(mu=pm.math.exp(eta), sigma=s),
    "binomial": lambda eta, s: pm.Binomial.dist(9, logit_p=eta / s),
    "hurdle": lambda eta, s: pm.HurdleLogNormal.dist(psi=s / 3, mu=eta, sigma=s),
    "inflated": lambda eta, s: pm.ZeroInflatedPoisson.dist(psi=s / 3, mu=pm.math.exp(eta)),
    "censored": lambda eta, s: pm.Censored.dist(pm.Weibull.dist(s, pm.math.exp(eta)), None, 3.0),
}
POINT = {"a b": 0.3, "b": 0.4, "s": 2.0}


def priors():
    return pm.Normal("a b"), pm.Normal("b"), pm.Uniform("s", 0, 3)


def model_of(law, y):
    with pm.Model() as model:
        a, b, s = priors()
        model.register_rv(LAWS[law](a + b * X, s), "y", observed=y)
    return model


def rebuilt(code, y):
    """The user's priors, and then the lines."""
    with pm.Model() as model:
        _, b, s = priors()
        exec(
            code,
            {"pm": pm, "np": np, "pd": pd, "data": DATA, "model": model, "b": b, "s": s, "y": y},
        )
    return model


def logp(model, y, point):
    """With 0 for any parameter that `point` lacks."""
    rv = model["y"]
    values = {
        v: pm.math.as_tensor(np.full(v.type.shape, point.get(v.name, 0.0))) for v in model.free_RVs
    }
    return evaluate([pm.logp(substitute([rv], values)[0], y.astype(rv.dtype))])[0]


def lines_for(monkeypatch, model, remedies):
    """With the evidence that a real check gathers."""
    seen = []
    module = importlib.import_module("pymc_acss._inference.check")
    monkeypatch.setattr(module, "explain", lambda evidence, *rest: seen.append(evidence) or [])
    idata = {name: [value] for name, value in POINT.items()}
    checked(model, statistics="ks", idata=idata, covariates=DATA, copies=9, adjust=False)
    return [changed_lines(seen[0], seen[0].designs.whole, remedy) for remedy in remedies]


@pytest.mark.parametrize("law", LAWS)
def test_a_new_term_moves_the_predictor_and_nothing_else(law, monkeypatch):
    y = evaluate([LAWS[law](0.3 + 0.4 * X, 2.0)])[0]
    (code,) = lines_for(monkeypatch, model_of(law, y), [Remedy("", Change.COLUMN, (ODD,))])
    changed = rebuilt(code, y)
    (new,) = {v.name for v in changed.free_RVs} - set(POINT)
    shift = 0.2 * (W - W.mean()) * (2.0 if law == "binomial" else 1.0)
    expected = evaluate([pm.logp(LAWS[law](0.3 + 0.4 * X + shift, 2.0), y)])[0]
    np.testing.assert_allclose(
        logp(changed, y, POINT | {new: 0.2}), expected, rtol=1e-5, err_msg=code
    )


def test_every_kind_of_change_builds_and_adds_parameters(monkeypatch):
    y = np.random.default_rng(0).normal(0.3 + 0.4 * X, 2).clip(0.1)
    remedies = [
        *(
            Remedy("", Change.LAW, laws=(n,))
            for n in ("StudentT", "SkewNormal", "LogNormal", "Gamma")
        ),
        *(Remedy("", Change.CURVE, ("x",), form=form) for form in (Form.SQUARE, Form.SPLINE)),
        Remedy("", Change.COLUMN, ("ward",)),
        Remedy("", Change.PRODUCT, ("x", ODD)),
        Remedy("", Change.PRODUCT, ("ward", "x")),
        Remedy("", Change.GROUPS, ("ward", "x")),
        Remedy("", Change.SCALE, ("x", "ward")),
        Remedy("", Change.MIXTURE),
        Remedy("", Change.DEPENDENCE),
        Remedy("", Change.DEPENDENCE, ("x", "ward")),
        Remedy("", Change.FIELD, ("x", ODD)),
    ]
    for code in lines_for(monkeypatch, model_of("normal", y), remedies):
        changed = rebuilt(code, y)
        assert len(changed.free_RVs) > len(POINT), code
        assert changed.logp(sum=False)[-1].type.shape in ((N,), (None,)), code


def test_containers_dims_and_deterministics_keep_their_names():
    counts = np.random.default_rng(0).negative_binomial(2, special.expit(-1 - 0.3 * X))
    with pm.Model(coords={"visit": range(N)}) as model:
        dose = pm.Data("dose", X, dims="visit")
        beta = pm.Normal("beta", shape=2)
        rate = pm.Deterministic("rate", pm.math.exp(beta[0] + beta[1] * dose))
        pm.Poisson("calls", rate, observed=pm.Data("seen", counts), dims="visit")
    assert checked(model).findings["code"][0].splitlines() == [
        'alpha = pm.HalfCauchy("alpha", 5)',
        'pm.NegativeBinomial("calls", mu=rate, alpha=alpha, observed=seen, dims="visit")',
    ]
