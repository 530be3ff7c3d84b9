"""The log density that PyMC's samplers target, for checking that a posterior is this model's."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values

from pymc_acss._base import Array, Tensor
from pymc_acss._graph.analysis import INEQUALITIES
from pymc_acss._graph.batches import expanded, flat
from pymc_acss._graph.rewrite import stabilised, substitute
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.derivatives import Guarded, batches_for, gradient
from pymc_acss._likelihood.layout import input_name, spans_of, wide_dtype
from pymc_acss._variables.filtered import is_filtered
from pymc_acss._variables.tensors import is_float, uncast

# What PyMC or a tape raises for a prior that it cannot read.
UNREADABLE = (NotImplementedError, TypeError, AttributeError, RuntimeError, ValueError, KeyError)

_EDGE_POINTS = 20  # an edge that matters lies near many draws, so a few will find it
_EDGE_REACH = 3  # times a draw's distance from the centre: past where the other draws lie


class JointDensity:
    """The density of the data and of the free variables in `draws`, as a function of the latter.

    `observed` gives each observed variable's values. A point is the free variables laid end to end
    on the unconstrained scale, and the methods take a row for each point.

    Attributes
    ----------
    points : array of shape (draws, d)
        The draws, as points.
    continuous : array of bool, of shape (d,)
        Which entries of a point are not discrete.
    names : array of str, of shape (d,)
        The variable that each entry belongs to.
    """

    def __init__(
        self, model: pm.Model, observed: Mapping[Tensor, Array], draws: Mapping[str, Array]
    ) -> None:
        rvs = [rv for rv in model.free_RVs if rv.name in draws and rv not in observed]
        data = {
            rv: pt.constant(np.asarray(values).astype(rv.dtype)) for rv, values in observed.items()
        }
        parts = _unconstrained_draws(model, rvs, data, draws)
        sizes = [part[0].size for part in parts]
        self.points = np.hstack([flat(part)[:, 0] for part in parts]).astype(float)
        self.continuous = np.repeat([is_float(rv) for rv in rvs], sizes)
        self.names = np.repeat([rv.name for rv in rvs], sizes)

        self._theta = pt.tensor(shape=self.points.shape[1:], dtype="float64")
        pieces = {
            model.rvs_to_values[rv]: self._theta[span].reshape(part.shape[2:])
            for rv, span, part in zip(rvs, spans_of(sizes), parts, strict=True)
        }
        # A filter reads the values from their container.
        filtered = [rv for rv in data if rv in model.observed_RVs and is_filtered(model, rv)]
        containers = {uncast(model.rvs_to_values[rv]): data[rv] for rv in filtered}
        (total,) = substitute([_joint_logp(model, rvs, data)], pieces | containers)
        self._total = stabilised(total)
        self._inputs = {"theta": (self._theta, self.points[0])}
        self._tape = Tape(self._inputs, [self._total])

    def logp(self, points: Array) -> Array:
        batches = batches_for(self._tape, "theta", points)
        return np.concatenate([self._tape(theta=batch[:, None])[0][:, 0] for batch in batches])

    def gradient(self, points: Array) -> Array:
        run = Guarded(Tape(self._inputs, [self._total, gradient(self._total, self._theta)]))
        gradients = []
        for batch in batches_for(self._tape, "theta", points):
            _, slopes = run(theta=batch[:, None])
            gradients.append(expanded(slopes[:, 0], batch.shape))
        return np.vstack(gradients)

    def has_edges(self, points: Array) -> bool:
        """Whether the density may jump among these points, or end just beyond them."""
        # Discrete entries stay as in the first point: a jump between their values is no edge.
        few = np.where(self.continuous, points[:_EDGE_POINTS], points[0])
        centre = few.mean(axis=0)
        outwards = np.vstack([few - centre, centre - few])
        beyond = np.where(self.continuous, centre + outwards * _EDGE_REACH, points[0])
        if not np.isfinite(self.logp(beyond)).all():
            return True
        tests = [call.outputs[0] for call in self._tape.live_calls() if call.is_a(*INEQUALITIES)]
        outcomes = self._tape.select(tests)(theta=few[:, None])
        return any((outcome != outcome[:1]).any() for outcome in outcomes)


def _unconstrained_draws(
    model: pm.Model, rvs: list[Tensor], data: dict[Tensor, Tensor], draws: Mapping[str, Array]
) -> list[Array]:
    """Each variable's draws on the unconstrained scale, of shape (draws, 1, ...)."""
    symbols = {rv: rv.type() for rv in rvs}
    inputs = {}
    given = {}
    outputs = []
    for rv, symbol in symbols.items():
        values = draws[rv.name].astype(wide_dtype(rv))
        inputs[input_name(rv)] = (symbol, values[0])
        given[input_name(rv)] = values[:, None]
        transform = model.rvs_to_transforms[rv]
        outputs.append(symbol if transform is None else transform.forward(symbol, *rv.owner.inputs))
    return Tape(inputs, substitute(outputs, symbols | data))(**given)


def _joint_logp(model: pm.Model, rvs: list[Tensor], data: dict[Tensor, Tensor]) -> Tensor:
    """The graph of the logp, with Jacobians and potentials, in PyMC's value variables."""
    mappings = {
        "rvs_to_values": {rv: model.rvs_to_values[rv] for rv in rvs} | data,
        "rvs_to_transforms": {rv: model.rvs_to_transforms[rv] for rv in rvs} | dict.fromkeys(data),
    }
    terms = transformed_conditional_logp([*rvs, *data], jacobian=True, **mappings)
    if model.potentials:
        terms += replace_rvs_by_values(model.potentials, **mappings)
    return sum(term.sum() for term in terms)
