"""Every difference between PyMC 5.28 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import xarray as xr
from pytensor.scalar.basic import ScalarOp
from pytensor.tensor import subtensor

from pymc_acss._base import Rng

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6


def arviz_container(groups: Mapping[str, xr.Dataset]) -> Any:
    import arviz as az  # slow to import, and PyMC 6 does not

    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def arviz_groups(container: Any) -> dict[str, xr.Dataset]:
    if isinstance(container, xr.DataTree):
        return {name: node.to_dataset() for name, node in container.children.items()}
    return {name: container[name] for name in container.groups()}


def reseed_step(step: Any, rng: Rng, tune: int, draws: int) -> None:
    if PYMC_6:
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)


def reading_op(writing_op: Any) -> Any:
    """The indexing op that reads the entries that an `IncSubtensor` of any kind writes."""
    reader = getattr(subtensor, type(writing_op).__name__.replace("Inc", ""))
    return reader(writing_op.idx_list) if "idx_list" in writing_op.__props__ else reader()


def rebuilt(node: Any, inputs: list[Any]) -> list[Any]:
    """A node's outputs on these inputs. PyTensor 3 freezes the nodes of inner graphs."""
    if not hasattr(node, "clone_with_new_inputs"):
        return node.op.make_node(*inputs).outputs
    if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
        return node.outputs
    return node.clone_with_new_inputs(inputs, strict=False).outputs


def join_axis(node: Any) -> int | None:
    """The axis of a `Join`, or None where it is the node's first input."""
    return getattr(node.op, "axis", None)


def intercept_aliases(bambi_model: Any) -> list[str | None]:
    new = hasattr(bambi_model, "conditional_parameters")
    parts = bambi_model.conditional_parameters if new else bambi_model.distributional_components
    return [part.intercept_term.alias for part in parts.values() if part.intercept_term]


class _Differentiable:
    """Lets an op define `derivatives` once: PyTensor 3 asks for `pullback`, 2 for `L_op`."""

    def derivatives(self, inputs: Any, cotangents: Any) -> list[Any]:
        raise NotImplementedError


def _pullback(self: _Differentiable, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
    return self.derivatives(inputs, cotangents)


setattr(_Differentiable, "pullback" if hasattr(ScalarOp, "pullback") else "L_op", _pullback)
Differentiable = _Differentiable
