"""Which free variables are a population, for copies to draw anew, and which are to be held."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from pymc_acss._base import Array, Tensor, UnsupportedModelError, quoted
from pymc_acss._compat import Cholesky
from pymc_acss._graph.batches import flat
from pymc_acss._graph.indexing import GATHERS
from pymc_acss._graph.kinds import is_a, ops_in
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import Tape, evaluate
from pymc_acss._variables.exact import why_inexact
from pymc_acss._variables.observed import shape_of
from pymc_acss._variables.parameters import Latent, Parameters, read_latents

_LEAST_GROUPS = 4
_LINEAR = (*GATHERS, Alloc, CumOp, DimShuffle, Join, SpecifyShape, ps.Cast, ps.Neg)


@dataclass(frozen=True, eq=False)
class Population:
    """A variable that copies draw anew."""

    latent: Latent  # with its transform, and a starting value on the unconstrained scale
    axis: int  # along which its members lie
    scales: tuple[str, ...]  # the variables that multiply it, if it is not centred
    start: tuple[Tensor, Array] | None  # a part with no parameter, and its entries, which are held
    separate: bool  # whether each member has rows of its own

    @property
    def name(self) -> str:
        return self.latent.name


def _is_dot(op: Any) -> bool:
    return is_a(op.core_op if isinstance(op, Blockwise) else op, Dot)


def _is_law(variable: Tensor) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def halves(count: int) -> Array:
    """Sets of members, then their complements, such that any two members are parted by one."""
    bits = (np.arange(count) >> np.arange(max(count - 1, 1).bit_length())[:, None]) & 1
    return np.stack([bits, 1 - bits]).astype(bool)


class Structure:
    """How a model's free variables reach its data. Nothing here depends on the data's values."""

    def __init__(self, model: pm.Model, data: list[Tensor], frozen: dict[Tensor, Tensor]) -> None:
        self._model, self._data, self._frozen = model, data, frozen
        self.latents = {latent.rv: latent for latent in read_latents(model, data)}
        self._named = [*self.latents, *data]
        parameters, rng = (
            Parameters(list(self.latents.values()), list(self.latents.values()), frozen),
            np.random.default_rng(0),
        )
        # Generic values: at the starting point, zeros and symmetries hide structure.
        self.points = [
            parameters.point(parameters.initial + rng.uniform(low, low + 0.3, parameters.size))
            for low in (0.1, -0.5)
        ]
        for latent in (latent for rv, latent in self.latents.items() if rv.dtype[0] != "f"):
            self.points[0][latent.name] = latent.initial
            self.points[1][latent.name] = np.abs(latent.initial - 1)

    def _known(self, which: int = 0) -> dict[Tensor, Tensor]:
        values = {rv: pt.constant(self.points[which][v.name]) for rv, v in self.latents.items()}
        return self._frozen | values

    def _arguments(self, rv: Tensor) -> list[Tensor]:
        """The parameters of a law, and of any unnamed laws that it is made from."""
        found = []
        for argument in (v for v in rv.owner.inputs if isinstance(v.type, pt.TensorType)):
            nested = _is_law(argument) and argument not in self._named
            found += self._arguments(argument) if nested else [argument]
        return found

    def parents(self, outputs: list[Tensor]) -> list[Tensor]:
        found = set(ancestors(outputs, self._named))
        return [rv for rv in self.latents if rv in found]

    def _size(self, rv: Tensor) -> int:
        return self.points[0][rv.name].size

    @cached_property
    def _reached(self) -> dict[Tensor, list[Tensor]]:
        """For each free variable, the arguments of other laws that use it."""
        arguments = [argument for rv in self._named for argument in self._arguments(rv)]
        used = [(argument, self.parents([argument])) for argument in arguments]
        return {rv: [a for a, parents in used if rv in parents] for rv in self.latents}

    def _downstream(self, rv: Tensor) -> list[tuple[Any, list[Tensor]]]:
        """Each node between a variable and other laws, with its inputs that owe it nothing."""
        moving, nodes = {rv}, []
        for node in toposort(self._reached[rv], blockers=self._named):
            if moving.intersection(node.inputs) and not is_a(node.op, Shape, Shape_i):
                nodes.append((node, [v for v in node.inputs if v not in moving]))
                moving.update(node.outputs)
        return nodes

    def _multipliers(self, rv: Tensor) -> list[Tensor]:
        """Functions of other free variables that multiply a linear function of this one."""
        linear, found = {rv}, []
        for node, others in self._downstream(rv):
            if linear.intersection(node.inputs):
                random = [v for v in others if self.parents([v])]
                product = is_a(node.op, ps.Mul, Scan) or _is_dot(node.op)
                found += random if product else []
                if is_a(node.op, *_LINEAR) or (product and not random):
                    linear.update(node.outputs)
        return found

    def _scales(self, rv: Tensor) -> list[Tensor]:
        """The smaller variables that scale one with no parameter of its own."""
        if self.parents(rv.owner.inputs) or self.latents[rv].initial.any() or rv.dtype[0] != "f":
            return []
        return [v for v in self.parents(self._multipliers(rv)) if self._size(v) < self._size(rv)]

    def is_latent(self, rv: Tensor) -> bool:
        labels = isinstance(rv.owner.op, BernoulliRV | CategoricalRV)
        return self._size(rv) > 1 and bool(
            labels or self.parents(rv.owner.inputs) or self._scales(rv)
        )

    def _separate_axis(self, rv: Tensor) -> int | None:
        """An axis along which no two members bear on the same value."""
        first, second = (point[rv.name] for point in self.points)
        symbol, data = rv.type(), {v: pt.ones(shape_of(v), v.dtype) for v in self._data}
        outputs = substitute(self._reached[rv], self._known() | data | {rv: symbol})
        tape = Tape({"own": (symbol, first)}, outputs)
        for axis in sorted(range(first.ndim), key=lambda axis: -first.shape[axis]):
            if (count := first.shape[axis]) < _LEAST_GROUPS:
                break
            chosen = halves(count).reshape(
                2, -1, *[n if i == axis else 1 for i, n in enumerate(first.shape)]
            )
            before, after = tape(own=first[None, None]), tape(own=np.where(chosen, second, first))
            changed = [
                np.broadcast_to(flat(a != b), (*chosen.shape[:2], a[0, 0].size))
                for a, b in zip(after, before, strict=True)
            ]
            if any(c.any() for c in changed) and not any((c[0] & c[1]).any() for c in changed):
                return axis
        return None

    def _is_process(self, rv: Tensor) -> bool:
        """Whether it is the noise of a walk or of a Gaussian process, exact or in a basis."""
        nodes = self._downstream(rv)
        factors = [v for node, others in nodes if _is_dot(node.op) for v in others]
        rotated = [
            any(isinstance(op, Cholesky) for op in ops_in([v], self._named)) for v in factors
        ]
        if all(rotated) and (rotated or any(is_a(node.op, CumOp, Scan) for node, _ in nodes)):
            return True
        # In a basis, a few parameters set how the coefficients' scales fall off.
        for scale in (*self._multipliers(rv), *self._arguments(rv)):
            parents = self.parents([scale])
            if parents and 2 * sum(map(self._size, parents)) <= self._size(rv):
                one, other = (evaluate(substitute([scale], self._known(i)))[0] for i in range(2))
                ratios = np.unique((one / other)[np.isfinite(one / other)].round(9))
                if one.size == self._size(rv) and 2 * len(ratios) > min(one.size, 12):
                    return True
        return False

    def _start(self, rv: Tensor) -> tuple[Tensor, Array] | None:
        """An unnamed law with no parameter, whose draw is the variable's first values."""
        parts = [v for v in rv.owner.inputs if _is_law(v) and v not in self._named]
        parts = [v for v in parts if not self.parents([v])]
        if not parts:
            return None
        known = {old: new for old, new in self._known().items() if old is not rv}
        whole, *values = evaluate(substitute([rv, *parts], known))
        for part, own in zip(parts, values, strict=True):
            entries = (
                np.nonzero(own.reshape(-1, 1) == whole.ravel())[1]
                if own.size < min(whole.size, 1000)
                else []
            )
            if len(entries) == own.size:
                return part, np.reshape(entries, own.shape)
        return None

    def why_inexact(self, rv: Tensor) -> str | None:
        return why_inexact(self._model, rv, self._known())

    def _below(self, rv: Tensor) -> list[Tensor]:
        return [other for other in self.latents if rv in self.parents(other.owner.inputs)]

    def _closed(self, chosen: list[Tensor]) -> list[Tensor]:
        """Those with no held variable below them."""
        kept = [rv for rv in chosen if all(other in chosen for other in self._below(rv))]
        return kept if kept == chosen else self._closed(kept)

    def _named_by_user(self, names: tuple[str, ...]) -> list[Tensor]:
        known = {latent.name: rv for rv, latent in self.latents.items()}
        if unknown := [name for name in names if name not in known]:
            raise ValueError(
                f"redraw names {quoted(unknown)}, which is no free variable that the data depend "
                f"on. Use some of {quoted(known)}."
            )
        chosen = [rv for name, rv in known.items() if name in names]
        for rv in chosen:
            if held := [other.name for other in self._below(rv) if other not in chosen]:
                raise UnsupportedModelError(
                    f"{rv.name!r} cannot be redrawn while {quoted(held)}, which depends on it, is "
                    "held. Redraw both, or neither."
                )
            if (cause := self.why_inexact(rv)) is not None:
                raise UnsupportedModelError(f"{rv.name!r} cannot be redrawn: {cause}. Hold it.")
        return chosen

    def populations(self, redraw: tuple[str, ...] | str) -> list[Population]:
        """`redraw` is names, "all" for every latent variable that can be, or "default"."""
        if isinstance(redraw, tuple):
            chosen = self._named_by_user(redraw)
        else:
            chosen = [rv for rv in self.latents if self.is_latent(rv) and not self.why_inexact(rv)]
        axes = {rv: self._separate_axis(rv) for rv in chosen}
        if redraw == "default":
            many = [rv for rv in chosen if self._size(rv) >= _LEAST_GROUPS]
            chosen = [rv for rv in many if axes[rv] is not None or self._is_process(rv)]
        found = []
        for rv in self._closed(chosen):
            axis, shape = axes[rv], self.points[0][rv.name].shape
            scales = tuple(str(v.name) for v in self._scales(rv))
            along = int(np.argmax(shape or (1,))) if axis is None else axis
            found.append(
                Population(self.latents[rv], along, scales, self._start(rv), axis is not None)
            )
        return found
