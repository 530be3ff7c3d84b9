"""Ops recognised by their type. A subclass counts only if it runs its parent's code."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeVar

from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.simulator import SimulatorRV
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import ScalarOp
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise

from pymc_acss._base import Tensor

Rule = TypeVar("Rule")

_KNOWN_PACKAGES = ("pytensor", "pymc", "pymc_acss")
_WRAPPERS_OF_USERS_CODE = (CustomDistRV, CustomSymbolicDistRV, SimulatorRV, FromFunctionOp)


def _definer(kind: type, method: str) -> type | None:
    """The class from which this one gets a method."""
    return next((base for base in kind.__mro__ if method in vars(base)), None)


@lru_cache(maxsize=1024)
def _alike(kind: type) -> tuple[type, ...]:
    """The type, and those of its bases that compute as it does."""
    methods = ("impl",) if issubclass(kind, ScalarOp) else ("perform", "rng_fn")
    return tuple(
        base
        for base in kind.__mro__
        if all(_definer(base, method) is _definer(kind, method) for method in methods)
    )


def _kinds(op: Any) -> tuple[type, ...]:
    kinds = _alike(type(op))  # type: ignore[arg-type]
    return kinds + _kinds(op.scalar_op) if Elemwise in kinds else kinds


def is_a(op: Any, *kinds: type) -> bool:
    """Whether the op, or the scalar op that it applies to each entry, is of one of these types."""
    return any(kind in kinds for kind in _kinds(op))


def rule_for(op: Any, rules: Mapping[type, Rule]) -> Rule | None:
    """The entry of a table for this op, matched as by `is_a`."""
    return next((rules[kind] for kind in _kinds(op) if kind in rules), None)


def arguments_of(variable: Tensor, *kinds: type) -> list[Tensor]:
    """The inputs of the op that made this variable. Empty unless it is of one of these types."""
    if variable.owner is not None and is_a(variable.owner.op, *kinds):
        return list(variable.owner.inputs)
    return []


def ops_in(outputs: Sequence[Tensor], blockers: Sequence[Tensor] = ()) -> Iterator[Any]:
    """Every op of a graph, with those inside other ops. The search stops at `blockers`."""
    for variable in ancestors(outputs, blockers):
        if variable.owner is None or variable in blockers:
            continue
        op = variable.owner.op
        yield op
        if isinstance(op, Blockwise | Elemwise):
            op = op.core_op if isinstance(op, Blockwise) else op.scalar_op
            yield op
        if isinstance(op, OpFromGraph | Scan):
            yield from ops_in(op.inner_outputs)


def is_users(op: Any) -> bool:
    """Whether the op runs code that a user wrote, which may read or do anything."""
    package = type(op).__module__.partition(".")[0]
    return isinstance(op, _WRAPPERS_OF_USERS_CODE) or package not in _KNOWN_PACKAGES
