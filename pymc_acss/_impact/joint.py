"""The log density of the data and the free variables, with room for terms that the model lacks."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pymc_acss._adapters.adapter import Draws
from pymc_acss._base import Array, Tensor
from pymc_acss._graph.batches import expanded
from pymc_acss._graph.rewrite import stabilised, substitute
from pymc_acss._graph.tape import Tape
from pymc_acss._impact.impact import unknown_if_unreadable
from pymc_acss._impact.levers import Link
from pymc_acss._impact.rows import RowModel
from pymc_acss._likelihood.derivatives import Guarded, gradient
from pymc_acss._likelihood.layout import joined
from pymc_acss._variables.parameters import Latent, Parameters


class Opening(NamedTuple):
    """The predictor at `place` takes an offset for each value of the `owner`-th variable."""

    owner: int
    place: int
    link: Link


def _widened(graph: Tensor, old: Tensor, new: Tensor) -> Tensor:
    """As `substitute`, but the new tensor may have a value for each row where the old had one."""
    known = {old: new}
    for node in toposort([graph]):
        if known.keys() & set(node.inputs):
            inputs = [known.get(variable, variable) for variable in node.inputs]
            known.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
    return known.get(graph, graph)


class Unconstrained:
    """The free variables as one vector θ on PyMC's unconstrained scale, and back."""

    def __init__(self, rows: RowModel, latents: list[Latent]) -> None:
        self._rows = rows
        self.parameters = Parameters(latents, latents, rows.frozen)
        self.input = {"theta": (self.parameters.theta, self.parameters.initial)}

    def entries(self, names: list[str]) -> Array:
        spans = [self.parameters.spans[name] for name in names]
        return np.concatenate([np.arange(0), *(np.arange(s.start, s.stop) for s in spans)])

    @cached_property
    def _forward(self) -> Tape:
        parts = [
            v.rv if v.transform is None else v.transform.forward(v.rv, *v.rv.owner.inputs)
            for v in self.parameters.latents
        ]
        rows = self._rows
        return Tape(rows.inputs, substitute([joined(parts)], rows.frozen | rows.free))

    @cached_property
    def _backward(self) -> Tape:
        return Tape(self.input, list(self.parameters.natural.values()))

    def theta(self, draws: Draws) -> Array:
        return self._forward(**self._rows.as_inputs(draws))[0][:, 0]

    def draws(self, theta: Array) -> Draws:
        pairs = zip(self.parameters.latents, self._backward(theta=theta[:, None]), strict=True)
        return {latent.name: values[:, 0] for latent, values in pairs}


class Joint:
    """Its tapes take "theta", "x", a mask "counted" of the terms, and "offsets" with a row each."""

    def __init__(
        self,
        rows: RowModel,
        unconstrained: Unconstrained,
        openings: tuple[Opening, ...],
        has_priors: bool,
    ) -> None:
        self._rows = rows
        self._parameters = unconstrained.parameters
        x, example = rows.inputs["x"]
        offsets = pt.tensor(shape=(max(len(openings), 1), len(example)), dtype="float64")
        counted = pt.tensor(shape=(rows.term_spans[-1].stop,), dtype="float64")
        self.offsets_shape = offsets.type.shape
        self._inputs = unconstrained.input | {
            "x": (x, example),
            "counted": (counted, np.ones(counted.type.shape)),
            "offsets": (offsets, np.zeros(self.offsets_shape)),
        }
        self._openings = {opening: offsets[row] for row, opening in enumerate(openings)}

        total = (self._of_theta(rows.terms_graph) * counted).sum()
        if has_priors:
            total = total + stabilised(self._log_prior())
        self._total = total
        self._tape = Tape(self._inputs, [total])
        self.width = self._tape.widest("theta")

    def _of_theta(self, graph: Tensor) -> Tensor:
        rows = self._rows
        predictors = dict(zip(rows.symbols, rows.predictors.tensors, strict=True))
        for opening, offsets in self._openings.items():
            variable = rows.variables[opening.owner]
            symbol = rows.symbols[opening.place]
            own = variable.fill(offsets[variable.span].reshape(variable.shape))
            if np.prod(symbol.type.shape) > 1:
                own = own.reshape(symbol.type.shape)
            moved = opening.link.moved(symbol, own)
            graph = _widened(graph, symbol, moved)
        (graph,) = substitute([graph], predictors)
        natural = {rows.free[rv]: value for rv, value in self._parameters.natural.items()}
        return stabilised(substitute([graph], natural)[0])

    def _log_prior(self) -> Tensor:
        parameters = self._parameters
        terms = [parameters.given(potential).sum() for potential in self._rows.potentials]
        for latent in parameters.latents:
            rv = parameters.given(latent.rv)
            terms.append(pm.logp(rv, parameters.natural[latent.rv], warn_rvs=False).sum())
            if latent.transform is not None:
                value = parameters.theta[parameters.spans[latent.name]]
                value = value.reshape(latent.initial.shape)
                terms.append(pt.sum(latent.transform.log_jac_det(value, *rv.owner.inputs)))
        return pt.sum(terms)

    @cached_property
    def _slopes_tape(self) -> Tape:
        symbols = [self._inputs[name][0] for name in ("theta", "offsets")]
        with unknown_if_unreadable("the model's log density has no gradient"):
            return Tape(self._inputs, [self._total, *gradient(self._total, symbols)])

    def on(self, x: Array, counted: Array, with_slopes: bool) -> Callable[..., list[Array]]:
        """From rows of θ, and any offsets, to the log density and perhaps its gradients in both."""
        tape = self._slopes_tape if with_slopes else self._tape
        run = Guarded(tape, x=x[None, None], counted=counted.astype(float)[None, None])
        none = np.zeros((1, *self.offsets_shape))

        def evaluate(theta: Array, offsets: Array = none) -> list[Array]:
            outputs = run(theta=theta[:, None], offsets=offsets[:, None])
            return [expanded(one[:, 0], (len(theta), *one.shape[2:])) for one in outputs]

        return evaluate
