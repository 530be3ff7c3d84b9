"""How a model's free variables reach its data. Nothing here depends on the data's values."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from pymc_acss._base import Array, Tensor
from pymc_acss._compat import SPARSE_PRODUCTS, Cholesky, Solve, SolveTriangular
from pymc_acss._graph.batches import flat
from pymc_acss._graph.indexing import GATHERS
from pymc_acss._graph.kinds import is_a, ops_in
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import Tape, evaluate
from pymc_acss._variables.exact import why_inexact
from pymc_acss._variables.parameters import Parameters, read_latents
from pymc_acss._variables.scales import Point, stand_ins
from pymc_acss._variables.tensors import is_float, is_law, shape_of

LEAST_GROUPS = 4  # fewer members than this say next to nothing about their law

# At the starting point, zeros and symmetries hide structure. So two generic points lie a short
# way off it, one on each side: each entry moves by one of these shifts, plus up to the spread.
_GENERIC_SHIFTS = (0.1, -0.5)
_GENERIC_SPREAD = 0.3

_RATIO_DECIMALS = 9  # ratios that agree this far differ by rounding alone
_MOST_SHARED_SCALES = 6  # more distinct scales than this are a spectrum, and not one a block
_LONGEST_START = 1000  # a start is found by comparing each of its values with all the others

_MATRIX_OPS = (Dot, Solve, SolveTriangular, *SPARSE_PRODUCTS)
_LINEAR_OPS = (*GATHERS, Alloc, CumOp, DimShuffle, Join, SpecifyShape, ps.Cast, ps.Neg)


def halves(count: int) -> Array:
    """Sets of members, then their complements, such that any two members are parted by one.

    The result is a mask of shape (2, about log2(count), count).
    """
    digits = max(count - 1, 1).bit_length()
    bits = (np.arange(count) >> np.arange(digits)[:, None]) & 1
    return np.stack([bits, 1 - bits]).astype(bool)


def _applies_matrix(op: Any) -> bool:
    return is_a(op.core_op if isinstance(op, Blockwise) else op, *_MATRIX_OPS)


def _middle(rv: Tensor, frozen: dict[Tensor, Tensor]) -> Array | None:
    """PyMC's typical value of a law with no random parameter, whatever `initval` says."""
    try:
        return evaluate(substitute([support_point(rv)], frozen))[0].astype(float)
    except NotImplementedError:
        return None


class Structure:
    """Answers questions about each free variable that the `data` variables depend on."""

    def __init__(self, model: pm.Model, data: list[Tensor], frozen: dict[Tensor, Tensor]) -> None:
        self._model = model
        self._data = data
        self._frozen = frozen
        self.latents = {latent.rv: latent for latent in read_latents(model, data)}
        self._named = [*self.latents, *data]
        self._points = self._generic_points()
        self._scales: dict[Tensor, list[Tensor]] = {}

    def shape(self, rv: Tensor) -> tuple[int, ...]:
        """On the user's scale."""
        return self._points[0][rv.name].shape

    def size(self, rv: Tensor) -> int:
        return self._points[0][rv.name].size

    def parents(self, outputs: list[Tensor]) -> list[Tensor]:
        """The free variables that these tensors use directly."""
        found = set(ancestors(outputs, self._named))
        return [rv for rv in self.latents if rv in found]

    def children(self, rv: Tensor) -> list[Tensor]:
        """The free variables whose laws use this one directly."""
        return [other for other in self.latents if rv in self.parents(other.owner.inputs)]

    def why_inexact(self, rv: Tensor) -> str | None:
        return why_inexact(self._model, rv, self._values_at(self._points[0]))

    def is_latent(self, rv: Tensor) -> bool:
        """Whether it is a vector of labels, or of effects whose law has parameters of its own."""
        if self.size(rv) <= 1:
            return False
        is_label = isinstance(rv.owner.op, BernoulliRV | CategoricalRV)
        return bool(is_label or self.parents(rv.owner.inputs) or self.scales(rv))

    def scales(self, rv: Tensor) -> list[Tensor]:
        """The smaller variables that scale one with no parameter of its own."""
        if rv not in self._scales:
            self._scales[rv] = [v for v in self._scaling(rv) if self.size(v) < self.size(rv)]
        return self._scales[rv]

    def _scaling(self, rv: Tensor) -> list[Tensor]:
        centres = self._centres(rv)
        multiplying = self.parents(self._multipliers(rv)) if centres else []
        # A length scale shapes a process even where the amplitude is fixed.
        if multiplying and self.is_process(rv):
            return multiplying
        found: set[Tensor] = set()
        for argument in dict.fromkeys(self._reached[rv]):
            for centre in centres:
                own = self._stand_ins(rv, argument, centre)
                found.update(multiplying if own is None else own)
        return [v for v in self.latents if v in found]

    def _centres(self, rv: Tensor) -> list[Array]:
        """The points about which it may be stretched. Empty unless it has a standard law."""
        if self.parents(rv.owner.inputs) or not is_float(rv):
            return []
        latent = self.latents[rv]
        zero = np.zeros(self.shape(rv))
        middle = _middle(rv, self._frozen)
        if middle is None:
            return [] if latent.initial.any() else [zero]
        if latent.transform is None:
            return [middle]
        # A bounded variable is standard if its middle is that of its transform, as 1 is of the log.
        origin = Parameters([latent], [latent], self._frozen).point(np.zeros(latent.initial.size))
        if not np.allclose(middle, origin[latent.name]):
            return []
        return [zero, middle] if middle.any() else [zero]

    def _stand_ins(self, rv: Tensor, argument: Tensor, centre: Array) -> list[Tensor] | None:
        """The variables that can act on this argument of a law as a stretch of `rv` does."""
        used = {v.name: v for v in self.parents([argument]) if is_float(v)}
        if all(self.size(v) >= self.size(rv) for v in used.values()):
            return []
        first = {name: self._points[0][name] for name in used}
        symbols = {v: v.type() for v in used.values()}
        known = self._values_at(self._points[0]) | self._unit_data | symbols
        inputs = {f"{name} ": (symbols[v], first[name]) for name, v in used.items()}
        tape = Tape(inputs, substitute([argument], known))

        def value_at(point: Point) -> Array:
            return tape(**{f"{name} ": v[None, None] for name, v in point.items()})[0].ravel() * 1.0

        points: list[Point] = [first, first | {rv.name: self._points[1][rv.name]}]
        names = stand_ins(value_at, points, rv.name, centre)
        return None if names is None else [used[name] for name in names]

    @cached_property
    def _unit_data(self) -> dict[Tensor, Tensor]:
        return {v: pt.ones(shape_of(v), v.dtype) for v in self._data}

    def separate_axis(self, rv: Tensor) -> int | None:
        """The longest axis along which no two members bear on the same value."""
        first = self._points[0][rv.name]
        second = self._points[1][rv.name]
        symbol = rv.type()
        known = self._values_at(self._points[0]) | self._unit_data | {rv: symbol}
        tape = Tape({"own": (symbol, first)}, substitute(self._reached[rv], known))
        for axis in sorted(range(first.ndim), key=lambda axis: -first.shape[axis]):
            if first.shape[axis] < LEAST_GROUPS:
                break
            if _members_act_apart(tape, first, second, axis):
                return axis
        return None

    def is_process(self, rv: Tensor) -> bool:
        """Whether it is the noise of a walk or of a Gaussian process, exact or in a basis."""
        nodes = self._downstream(rv)
        matrices = [v for node, others in nodes if _applies_matrix(node.op) for v in others]
        if matrices:
            accumulates = all(self._has_cholesky(matrix) for matrix in matrices)
        else:
            accumulates = any(is_a(node.op, CumOp, Scan) for node, _ in nodes)
        if accumulates:
            return True
        scales = [*self._multipliers(rv), *self._arguments(rv)]
        return any(self._is_spectrum(scale, rv) for scale in scales)

    def start(self, rv: Tensor) -> tuple[Tensor, Array] | None:
        """An unnamed law with no parameter, whose draw is the variable's first values.

        Returns that law, and the flat index in `rv` of each of its entries.
        """
        parts = [v for v in rv.owner.inputs if self._is_unnamed_law(v) and not self.parents([v])]
        if not parts:
            return None
        known = self._values_at(self._points[0])
        others = {old: new for old, new in known.items() if old is not rv}
        whole, *draws = evaluate(substitute([rv, *parts], others))
        for part, draw in zip(parts, draws, strict=True):
            if draw.size < min(whole.size, _LONGEST_START):
                entries = np.nonzero(draw.reshape(-1, 1) == whole.ravel())[1]
                if len(entries) == draw.size:
                    return part, entries.reshape(draw.shape)
        return None

    def _generic_points(self) -> list[dict[str, Array]]:
        """Two values of every variable, by name and on the user's scale."""
        latents = list(self.latents.values())
        parameters = Parameters(latents, latents, self._frozen)
        rng = np.random.default_rng(0)
        points = []
        for low in _GENERIC_SHIFTS:
            shift = rng.uniform(low, low + _GENERIC_SPREAD, parameters.size)
            points.append(parameters.point(parameters.initial + shift))
        for latent in latents:
            if not is_float(latent.rv):
                points[0][latent.name] = latent.initial
                points[1][latent.name] = np.abs(latent.initial - 1)
        return points

    def _values_at(self, point: dict[str, Array]) -> dict[Tensor, Tensor]:
        """A constant for every container and every free variable."""
        values = {rv: pt.constant(point[latent.name]) for rv, latent in self.latents.items()}
        return self._frozen | values

    def _is_unnamed_law(self, variable: Tensor) -> bool:
        return is_law(variable) and variable not in self._named

    def _arguments(self, rv: Tensor) -> list[Tensor]:
        """The parameters of a law, and of any unnamed laws that it is made from."""
        found = []
        for argument in rv.owner.inputs:
            if isinstance(argument.type, pt.TensorType):
                found += self._arguments(argument) if self._is_unnamed_law(argument) else [argument]
        return found

    @cached_property
    def _reached(self) -> dict[Tensor, list[Tensor]]:
        """For each free variable, the arguments of other laws that use it."""
        reached: dict[Tensor, list[Tensor]] = {rv: [] for rv in self.latents}
        for rv in self._named:
            for argument in self._arguments(rv):
                for parent in self.parents([argument]):
                    reached[parent].append(self._before_link(argument))
        return reached

    def _before_link(self, argument: Tensor) -> Tensor:
        """Without the fixed functions that are applied last, which may saturate or overflow."""
        while is_a(argument.owner.op, Elemwise, DimShuffle):
            random = [v for v in argument.owner.inputs if self.parents([v])]
            if len(random) > 1:
                break
            (argument,) = random
        return argument

    def _downstream(self, rv: Tensor) -> list[tuple[Any, list[Tensor]]]:
        """Each node between a variable and other laws, with its inputs that owe it nothing."""
        moving = {rv}
        nodes = []
        for node in toposort(self._reached[rv], blockers=self._named):
            if moving.intersection(node.inputs) and not is_a(node.op, Shape, Shape_i):
                nodes.append((node, [v for v in node.inputs if v not in moving]))
                moving.update(node.outputs)
        return nodes

    def _multipliers(self, rv: Tensor) -> list[Tensor]:
        """Functions of other free variables that multiply a linear function of this one."""
        linear = {rv}
        found = []
        for node, others in self._downstream(rv):
            if not linear.intersection(node.inputs):
                continue
            random = [v for v in others if self.parents([v])]
            divides_it = is_a(node.op, ps.TrueDiv) and node.inputs[1] in others
            is_product = divides_it or is_a(node.op, ps.Mul, Scan) or _applies_matrix(node.op)
            if is_product:
                found += random
            if is_a(node.op, *_LINEAR_OPS) or (is_product and not random):
                linear.update(node.outputs)
        return found

    def _has_cholesky(self, matrix: Tensor) -> bool:
        return any(isinstance(op, Cholesky) for op in ops_in([matrix], self._named))

    def _is_spectrum(self, scale: Tensor, rv: Tensor) -> bool:
        """Whether a few parameters set how the scales of a basis's coefficients fall off."""
        parents = self.parents([scale])
        if not parents or 2 * sum(map(self.size, parents)) > self.size(rv):
            return False
        first = evaluate(substitute([scale], self._values_at(self._points[0])))[0]
        second = evaluate(substitute([scale], self._values_at(self._points[1])))[0]
        ratios = first / second
        distinct = len(np.unique(ratios[np.isfinite(ratios)].round(_RATIO_DECIMALS)))
        return first.size == self.size(rv) and distinct > min(first.size / 2, _MOST_SHARED_SCALES)


def _members_act_apart(tape: Tape, first: Array, second: Array, axis: int) -> bool:
    """Whether some output of the tape moves, and none does both with a set and with the rest.

    The members in each set take their values from `second`, and the others from `first`.
    """
    along_axis = [length if i == axis else 1 for i, length in enumerate(first.shape)]
    chosen = halves(first.shape[axis]).reshape(2, -1, *along_axis)
    before = tape(own=first[None, None])
    after = tape(own=np.where(chosen, second, first))
    moved = [
        np.broadcast_to(flat(new != old), (*chosen.shape[:2], new[0, 0].size))
        for new, old in zip(after, before, strict=True)
    ]
    shared = any((by_set & by_rest).any() for by_set, by_rest in moved)
    return any(output.any() for output in moved) and not shared
