"""Each private or moving name of another package. A failure here means that one has moved."""

import ast
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_acss
from pymc_acss import _compat


def test_the_op_of_hurdle_laws():
    assert isinstance(pm.HurdleGamma.dist(0.5, 2, 1).owner.op, _compat.HurdleRV)


def test_the_core_node_of_a_batched_op():
    core = _compat.core_node(pt.linalg.cholesky(pt.dtensor3()).owner)
    assert isinstance(core.op, _compat.Cholesky)
    assert core.inputs[0].ndim == 2


@pytest.mark.parametrize("name", _compat.dispatchers())
def test_pymcs_registries_know_its_laws(name):
    registry = _compat.dispatchers()[name]
    kinds = [type(law.dist().owner.op) for law in (pm.Normal, pm.HalfNormal)]
    assert any(registry.dispatch(kind) is not registry.dispatch(object) for kind in kinds)


def test_slices_among_the_indices():
    node = pt.dmatrix()[pt.lscalar(), pt.lscalar() :].owner
    assert _compat.slice_ends(node.op, 2) == [False, True]


def test_bambis_intercepts():
    import bambi

    model = bambi.Model("y ~ 1", pd.DataFrame({"y": np.arange(5.0)}))
    model.set_alias({"Intercept": "base"})
    assert _compat.is_bambi(model)
    assert _compat.intercept_aliases(model) == ["base"]


def test_no_other_module_uses_a_private_name_of_another_package():
    package = Path(pymc_acss.__file__).parent
    nodes = {
        path: list(ast.walk(ast.parse(path.read_text("utf-8"))))
        for path in package.rglob("*.py")
        if path.name != "_compat.py"
    }
    ours = {"_getframe", "_replace", "_fields"}  # documented by Python
    for node in (node for each in nodes.values() for node in each):
        if isinstance(node, ast.FunctionDef):
            ours.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            ours.add(getattr(node, "attr", getattr(node, "id", None)))
    for path, each in nodes.items():
        used = {node.attr for node in each if isinstance(node, ast.Attribute)} - ours
        for node in each:
            if isinstance(node, ast.ImportFrom) and not node.module.startswith("pymc_acss"):
                used |= {*node.module.split("."), *(alias.name for alias in node.names)}
        assert not {name for name in used if name[0] == "_" and name[-1] != "_"}, path


def test_pymcs_default_transforms():
    assert _compat.default_transform(pm.HalfNormal.dist()).name == "log"
    assert _compat.default_transform(pm.Normal.dist()) is None


def test_bambis_formulas_and_centred_columns():
    import bambi

    frame = pd.DataFrame({"k": [1, 2, 0, 3], "n": 5, "dose": [0.0, 1, 2, 5], "unused": 1})
    model = bambi.Model("p(k, n) ~ dose", frame, family="binomial")
    assert _compat.formula_columns(model) == ({"k", "n"}, {"k", "n", "dose"})
    model.build()
    slopes, means = _compat.centred_intercepts(model)["Intercept"]
    assert (slopes, list(means)) == (["dose"], [2])
