"""The arguments of a variable's law, on a tape whose inputs are the model's other variables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_acss._base import Array, Tensor
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import Tape
from pymc_acss._residuals.fit import Fit
from pymc_acss._variables.tensors import is_law, unmarginalised


class Input(NamedTuple):
    """A free or observed variable, as an input of the tape."""

    name: str
    value: Array  # at the fit; for an observed variable, from simulated data
    is_redrawn: bool = False
    start: int | None = None  # for an observed variable: where its values begin in a data set


class Arguments:
    """For each observed and free variable, the arguments of its law that other variables move.

    Free variables are on the user's scale, so both routes read the same graph.

    Attributes
    ----------
    inputs
        By slot.
    slots
        Those of each variable's arguments, by its name.
    """

    def __init__(self, fit: Fit) -> None:
        inputs = _inputs_of(fit)
        named = set(inputs)
        arguments = {one.name: list(_moved_arguments(rv, named)) for rv, one in inputs.items()}
        symbols = {rv: rv.type() for rv in inputs}
        outputs = [argument for own in arguments.values() for argument in own]
        self.tape = Tape(
            {_key(one.name): (symbols[rv], one.value) for rv, one in inputs.items()},
            substitute(outputs, fit.null_model.frozen | symbols),
        )
        self.inputs = {self.tape.inputs[_key(one.name)]: one for one in inputs.values()}
        slots = iter(self.tape.outputs)
        self.slots = {name: [next(slots) for _ in own] for name, own in arguments.items()}

    def is_redrawn(self, slot: int) -> bool:
        """Whether a redrawn variable moves it."""
        needs = self.tape.needs[slot]
        return any(one.is_redrawn and _key(one.name) in needs for one in self.inputs.values())

    def value(self, slot: int) -> Array | None:
        """Its flat values at the fit, or None if it has randomness of its own."""
        given = {_key(one.name): one.value[None, None] for one in self.inputs.values()}
        (values,) = self.tape.select([slot])(**given)
        return None if values is None else values.ravel()


def _key(name: str) -> str:
    """No name of the user's may clash with the tape's own input, "draws"."""
    return f"variable {name}"


def _inputs_of(fit: Fit) -> dict[Tensor, Input]:
    typical = fit.likelihood.parameters.point(fit.theta) | fit.point
    inputs = {}
    for latent in fit.null_model.latents:
        value = np.asarray(typical.get(latent.name, latent.initial), latent.rv.dtype)
        inputs[latent.rv] = Input(latent.name, value, is_redrawn=latent.name not in fit.point)
    for variable in fit.likelihood.variables:
        values = variable.unpack(fit.pilot.pool[0])
        start = variable.span.start
        if variable.kept is not None:
            values = np.resize(values, variable.rv_shape)
            start = None
        inputs[variable.rv] = Input(variable.name, values.astype(variable.rv.dtype), start=start)
    return inputs


def _moved_arguments(rv: Tensor, named: set[Tensor]) -> Iterator[Tensor]:
    """With those of any law that it is made from, as a censored law or a mixture is."""
    rv = unmarginalised(rv)
    has_vector_rows = getattr(rv.owner.op, "ndim_supp", 0)
    for argument in rv.owner.inputs:
        if not isinstance(argument.type, pt.TensorType):
            continue
        is_covariance = has_vector_rows and argument.ndim > rv.ndim
        if is_law(argument) and argument not in named:
            yield from _moved_arguments(argument, named)
        elif not is_covariance and not named.isdisjoint(ancestors([argument], named)):
            yield argument
