"""Which statistics a check runs."""

import numpy as np
import pytest

import pymc_acss as pm_acss
from tests.helpers import (
    FAST,
    checked,
    design,
    normal_model,
)
from tests.layered import GROUP, MODELS, WIDE

Z = design(150, 2)
ETA = Z @ [1, 0.5]
Y = np.random.default_rng(0).normal(size=40)


def check(model, statistics=None, **options):
    return pm_acss.check(model, None, statistics, **{**FAST, "copies": 99, **options})


def test_a_statistic_can_be_excluded():
    model = normal_model(Y)
    whole, trimmed = check(model).table, check(model, exclude=["ks", "skewness"]).table
    assert list(whole.index.drop(trimmed.index)) == ["ks", "skewness"]
    with pytest.raises(ValueError, match="exclude holds 'skew'"):
        check(model, exclude="skew")
    with pytest.raises(ValueError, match="not both"):
        check(model, ["ks"], exclude="ks")


def test_exclude_takes_any_name_in_the_table_and_any_kind():
    model = MODELS["Centred"][0]()
    draw = {"mu": [0.0], "tau": [1.0], "level": [WIDE[0, :12]], "b": [0.0], "sigma": [1.0]}
    options = {"idata": draw, "covariates": {"v": WIDE[:, 1], "w": WIDE[:, 2]}, "copies": 19}
    y = WIDE[0, GROUP] + WIDE[:, 0]
    whole = checked(model, y, **options).table.index

    def dropped(*names):
        return set(whole.drop(checked(model, y, exclude=names, **options).table.index))

    assert dropped("omitted(w)", "level: outliers") == {"omitted(w)", "level: outliers"}
    assert dropped("omitted") == {"omitted(v)", "omitted(w)"}
    assert dropped("outliers") == {"outliers", "level: outliers"}
