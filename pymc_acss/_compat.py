"""Every difference between versions of PyMC, PyTensor, ArviZ and Bambi, and every private name.

PyMC 5.28 comes with PyTensor 2 and ArviZ 0.23, and PyMC 6 with PyTensor 3 and ArviZ 1.
"""

import sys
from collections.abc import Mapping
from functools import lru_cache
from importlib import import_module
from typing import Any

import pymc as pm
import xarray as xr
from pymc.distributions import distribution, mixture, shape_utils, transforms
from pymc.logprob import abstract
from pytensor.scalar.basic import ScalarOp
from pytensor.sparse import math as sparse_math
from pytensor.tensor import special, subtensor, type_other

from pymc_acss._base import Array, Rng, Tensor

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6


# PyTensor.


def _moved(name: str, new: str, old: str) -> Any:
    """A name from the module `new` of PyTensor 3, or `old` of PyTensor 2."""
    return getattr(import_module(f"pytensor.{new if PYMC_6 else old}"), name)


class _Absent:
    """Stands for an op that this version of PyTensor lacks."""


Cholesky = _moved("Cholesky", "tensor.linalg.decomposition.cholesky", "tensor.slinalg")
CholeskySolve = _moved("CholeskySolve", "tensor.linalg.solvers.psd", "tensor.slinalg")
SolveTriangular = _moved("SolveTriangular", "tensor.linalg.solvers.triangular", "tensor.slinalg")
Solve = _moved("Solve", "tensor.linalg.solvers.general", "tensor.slinalg")
MatrixInverse = _moved("MatrixInverse", "tensor.linalg.inverse", "tensor.nlinalg")
IfElse = _moved("IfElse", "conditional.op", "ifelse")
SparseDot = sparse_math.Dot
SPARSE_PRODUCTS = (SparseDot, sparse_math.StructuredDot)
MakeSlice = getattr(type_other, "MakeSlice", _Absent)
SoftmaxGrad = _Absent if PYMC_6 else special.SoftmaxGrad
AdvancedSubtensor1 = _Absent if PYMC_6 else subtensor.AdvancedSubtensor1
AdvancedIncSubtensor1 = _Absent if PYMC_6 else subtensor.AdvancedIncSubtensor1


def core_node(node: Any) -> Any:
    """The node that a `Blockwise` applies to each entry of its batch."""
    return node.op._create_dummy_core_node(node.inputs)


def reading_op(writing_op: Any) -> Any:
    """The indexing op that reads the entries that an `IncSubtensor` of any kind writes."""
    if isinstance(writing_op, AdvancedIncSubtensor1):
        return AdvancedSubtensor1()
    if isinstance(writing_op, subtensor.IncSubtensor):
        return subtensor.Subtensor(writing_op.idx_list)
    if PYMC_6:
        return subtensor.AdvancedSubtensor(writing_op.idx_list)
    return subtensor.AdvancedSubtensor()


def slice_ends(op: Any, count: int) -> list[bool]:
    """Which of an indexing op's index inputs belong to a slice. PyTensor 2 may pass whole ones."""
    if not hasattr(op, "idx_list"):
        return [False] * count
    flags: list[bool] = []
    for entry in op.idx_list:
        if isinstance(entry, slice):
            flags += [True for end in (entry.start, entry.stop, entry.step) if end is not None]
        else:
            flags.append(False)
    return flags


def rebuilt(node: Any, inputs: list[Tensor]) -> list[Tensor]:
    """A node's outputs on these inputs. PyTensor 3 freezes the nodes of inner graphs."""
    if not hasattr(node, "clone_with_new_inputs"):
        return node.op.make_node(*inputs).outputs
    if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
        return node.outputs
    return node.clone_with_new_inputs(inputs, strict=False).outputs


def join_axis(node: Any) -> int | None:
    """The axis of a `Join`, or None where it is the node's first input."""
    return getattr(node.op, "axis", None)


class Differentiable:
    """Lets an op define `derivatives` once: PyTensor 3 asks for `pullback`, 2 for `L_op`."""

    def derivatives(self, inputs: Any, cotangents: Any) -> list[Tensor]:
        """A cost's gradient in each input, from its gradient in each output."""
        raise NotImplementedError


def _pullback(self: Differentiable, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
    return self.derivatives(inputs, cotangents)


setattr(Differentiable, "pullback" if hasattr(ScalarOp, "pullback") else "L_op", _pullback)


# PyMC.

HurdleRV = mixture._HurdleRV


def dispatchers() -> dict[str, Any]:
    """The functions by which PyMC finds a distribution's logp, logcdf and the like, by its type."""
    return {
        "logp": abstract._logprob,
        "logcdf": abstract._logcdf,
        "logccdf": abstract._logccdf,
        "icdf": abstract._icdf,
        "support point": distribution._support_point,
        "size": shape_utils._change_dist_size,
        "transform": transforms._default_transform,
    }


def default_transform(rv: Tensor) -> Any:
    """The transform that PyMC would give this variable if it were free, or None."""
    return transforms._default_transform(rv.owner.op, rv)


def uses_named_dims(variable: Tensor) -> bool:
    """Whether it comes from `pymc.dims`, whose import warns on PyTensor 2."""
    module = sys.modules.get("pytensor.xtensor.type")
    return module is not None and isinstance(variable.type, module.XTensorType)


def named_law(module: str, name: str) -> Any:
    """The type of one of the ops of `pymc.dims`, which earlier versions may lack."""
    return getattr(import_module(f"pymc.dims.distributions.{module}"), name, _Absent)


@lru_cache(maxsize=1024)  # a query of the database takes as long as many rewrites
def lowering_rules(op: Any) -> list[Any]:
    """PyTensor's rewrites from this op on named tensors to plain ones, with any from libraries."""
    database = import_module("pytensor.xtensor.rewriting.utils").lower_xtensor_db
    return list(database.query("+fast_run").node_tracker.get_trackers(op))


def is_model(given: Any) -> bool:
    """Whether it is a PyMC model. One from `freeze_model`, in PyMC 6, is no `pm.Model`."""
    return isinstance(given, getattr(pm.model.core, "BaseModel", pm.Model))


def reseed_step(step: Any, rng: Rng, tune: int, draws: int) -> None:
    """Give one of PyMC's step methods the generator for a new chain."""
    if PYMC_6:
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)


# ArviZ.


def arviz_uses_trees() -> bool:
    """Whether ArviZ keeps its groups in a `DataTree`, as from version 1, or an `InferenceData`."""
    import arviz as az  # slow to import, and PyMC 6 does not

    return not az.__version__.startswith("0.")


def arviz_container(groups: Mapping[str, xr.Dataset]) -> Any:
    """The groups, in the container of the installed ArviZ."""
    import arviz as az

    return xr.DataTree.from_dict(dict(groups)) if arviz_uses_trees() else az.InferenceData(**groups)


def is_arviz_container(given: Any) -> bool:
    """Whether it is a `DataTree`, or an `InferenceData`, which ArviZ 1 lacks."""
    if isinstance(given, xr.DataTree):
        return True
    return isinstance(given, Mapping) and callable(getattr(given, "groups", None))


def arviz_groups(container: Any) -> dict[str, xr.Dataset]:
    """The groups of either kind of container."""
    if isinstance(container, xr.DataTree):
        return {name: node.to_dataset() for name, node in container.children.items()}
    return {name: container[name] for name in container.groups()}


# CausalPy.


def untreated_rows(experiment: Any) -> Array | None:
    """A mask of the rows that a staggered design fits. CausalPy adds it to its table."""
    mask = experiment.data.get("_is_untreated")
    return None if mask is None else mask.to_numpy(dtype=bool)


# Bambi.


def is_bambi(model: Any) -> bool:
    """Whether it is a Bambi model. Bambi is optional, so this never imports it."""
    module = sys.modules.get("bambi")
    return module is not None and isinstance(model, module.Model)


def intercept_aliases(bambi_model: Any) -> list[str | None]:
    """For each intercept: the name that the user gave it, or None."""
    if hasattr(bambi_model, "conditional_parameters"):
        parts = bambi_model.conditional_parameters
    else:
        parts = bambi_model.distributional_components
    return [part.intercept_term.alias for part in parts.values() if part.intercept_term]


def centred_intercepts(bambi_model: Any) -> dict[str, tuple[list[str], Array]]:
    """For each intercept of a built model: its slopes' names, and the means of their columns."""
    found = {}
    for part in bambi_model.backend.distributional_components.values():
        terms = part.component
        columns = getattr(part, "design_matrix_without_intercept", None)
        if terms.intercept_term and columns is not None:
            slopes = [term.alias or term.name for term in terms.common_terms.values()]
            name = terms.intercept_term.alias or terms.intercept_term.name
            found[name] = (slopes, columns.mean(axis=0))
    return found


def formula_columns(bambi_model: Any) -> tuple[set[str], set[str]]:
    """The names in a Bambi model's response term, and all the names in its formulas."""
    from formulae import model_description

    formulas = [model_description(text) for text in bambi_model.formula.get_all_formulas()]
    response = set(formulas[0].response.var_names)
    return response, {name for formula in formulas for name in formula.var_names}


def bambi_parameters(bambi_model: Any) -> dict[str, Any]:
    """Each parameter of the family: one with `terms` if it has a formula, else with a `prior`."""
    has_new_name = hasattr(bambi_model, "conditional_parameters")
    return dict(bambi_model.parameters if has_new_name else bambi_model.components)


def bambi_namespace(bambi_model: Any) -> dict[str, Any]:
    """What the user passed as `extra_namespace`. Only the design matrices keep it."""
    from bambi.transformations import transformations_namespace as built_in

    design = bambi_parameters(bambi_model)[bambi_model.family.likelihood.parent].design
    names = design.env._namespaces[-1]
    return {name: value for name, value in names.items() if built_in.get(name) is not value}


def bambi_family(name: str) -> Any:
    """The built-in family of this name, or None. Bambi 0.17 has no "lognormal"."""
    from bambi.defaults.families import BUILTIN_FAMILIES, get_builtin_family

    return get_builtin_family(name) if name in BUILTIN_FAMILIES else None


# PyMC's transform for ordered thresholds, in code that may use no name but `bmb` and `np`.
ORDERED_THROUGH_BAMBI = "bmb.models.pm.distributions.transforms.ordered"


# pymc-marketing.


def is_marketing(given: Any, module: str, name: str) -> bool:
    """Whether it is of this class of pymc-marketing, which is never imported here."""
    found = getattr(sys.modules.get(f"pymc_marketing.{module}"), name, _Absent)
    return isinstance(given, found)


def is_media_mix(model: Any) -> bool:
    """Whether one of its models is a built `MMM`. An older class of that name keeps no arrays."""
    return hasattr(model, "xarray_dataset") and hasattr(model, "get_scales_as_xarray")


def media_mix_arrays(mmm: Any) -> tuple[xr.DataArray, dict[str, xr.DataArray]]:
    """The target that the model was built on, and each channel and control, all unscaled."""
    data = mmm.xarray_dataset
    covariates: dict[Any, xr.DataArray] = {}
    for dim in ("channel", "control"):
        if f"_{dim}" in data:
            covariates |= dict(data[f"_{dim}"].to_dataset(dim))
    return data["_target"], covariates
