"""The joint law of the data and of the variables that are redrawn, given those that are held.

A data set here is the flat vector x followed by u, the redrawn values on the unconstrained scale.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.moments.means import mean

from pymc_acss._base import Array, Tensor
from pymc_acss._graph.rewrite import stabilised, substitute
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.derivatives import gradient
from pymc_acss._likelihood.laws import (
    NOT_KNOWN,
    LawFunction,
    gives_each_value,
    law_function,
    logp_of,
    lone_logp,
)
from pymc_acss._likelihood.layout import input_name, joined, spans_of, wide_dtype
from pymc_acss._variables.latents import Population
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.parameters import Latent, Parameters
from pymc_acss._variables.tensors import is_float

_CANNOT_BUILD = (*NOT_KNOWN, AttributeError)
_MOST_HELD_WIDTH = 4  # times the data's largest array; a wider one is a matrix, as in a process


class Hierarchy:
    """Tapes of the joint law. Unless said, each takes the vectors `held`, `u` and `x`.

    `latents` are all of the free variables, on the user's scale. Those of the `populations` are
    redrawn, and the rest are held.

    Attributes
    ----------
    size : int
        The size of x.
    held : list of Latent
        The held variables. `held_spans` says where each lies in the vector `held`.
    parameters : Parameters
        The redrawn variables, with u as their θ.
    movable : array of bool
        The entries of u that a search for the mode may change.
    """

    def __init__(
        self,
        variables: list[Observed],
        latents: list[Latent],
        populations: list[Population],
        frozen: dict[Tensor, Tensor],
    ) -> None:
        self.variables = variables
        self.populations = populations
        self.size: int = variables[-1].span.stop
        redrawn = [population.latent for population in populations]
        redrawn_names = {latent.name for latent in redrawn}
        self.held = [latent for latent in latents if latent.name not in redrawn_names]
        self._examples = {latent.name: latent.initial for latent in latents}
        # The start of a walk has no parameter, so it is held too: its variable and its entries.
        self._starts = {p.name: p.start for p in populations if p.start is not None}

        held_example = self.held_vector(self._examples)
        held = pt.tensor(shape=held_example.shape, dtype="float64")
        spans = spans_of(latent.initial.size for latent in self.held)
        self.held_spans = {v.name: span for v, span in zip(self.held, spans, strict=True)}
        pieces = self._pieces_of(held)
        self._fixed_in_draws = frozen | pieces
        held_variables = {latent.rv: pieces[latent.rv] for latent in self.held}
        self.parameters = Parameters(redrawn, redrawn, frozen | held_variables)
        self.movable = self._movable_entries()

        x = pt.tensor(shape=(self.size,), dtype="float64")
        self._data = {v.rv: x[v.span].reshape(v.shape).astype(v.rv.dtype) for v in variables}
        self._inputs = {
            "held": (held, held_example),
            "u": (self.parameters.theta, self.parameters.initial),
            "x": (x, np.zeros(self.size)),
        }
        self._row_tapes: dict[tuple[int, str], Tape | None] = {}
        self._centres: dict[str, Tape | None] = {}

    def _held_values(self, point: Mapping[str, Array]) -> list[tuple[Tensor, Array]]:
        """Each held variable with its value at the point, and then each start of a walk."""
        values = [(latent.rv, point[latent.name]) for latent in self.held]
        for name, (rv, entries) in self._starts.items():
            values.append((rv, np.ravel(point[name])[entries]))
        return values

    def _pieces_of(self, held: Tensor) -> dict[Tensor, Tensor]:
        """For each random variable that is held, its piece of the vector."""
        examples = self._held_values(self._examples)
        spans = spans_of(example.size for _, example in examples)
        return {
            rv: held[span].reshape(example.shape)
            for (rv, example), span in zip(examples, spans, strict=True)
        }

    def _movable_entries(self) -> Array:
        free = self.parameters.free
        movable = np.repeat([is_float(v.rv) for v in free], [v.initial.size for v in free])
        for name, (_, entries) in self._starts.items():
            movable[self.parameters.spans[name].start + entries] = False
        return movable

    def held_vector(self, point: Mapping[str, Array]) -> Array:
        """The vector `held`, from values on the user's scale."""
        parts = [np.ravel(value) for _, value in self._held_values(point)]
        return np.concatenate([np.zeros(0), *parts])

    def u_of(self, point: Mapping[str, Array]) -> Array:
        """The vector u, from values on the user's scale."""
        given = {
            input_name(v.rv): np.asarray(point[v.name], wide_dtype(v.rv))[None, None]
            for v in self.parameters.free
        }
        (u,) = self._to_unconstrained(held=self.held_vector(point)[None, None], **given)
        return u[0, 0]

    def _unconstrained(self) -> list[Tensor]:
        """The graph of each redrawn variable on the unconstrained scale."""
        return [
            v.rv if v.transform is None else v.transform.forward(v.rv, *v.rv.owner.inputs)
            for v in self.parameters.free
        ]

    @cached_property
    def _to_unconstrained(self) -> Tape:
        """Takes `held` and each redrawn variable on the user's scale, and gives u."""
        symbols = {latent.rv: latent.rv.type() for latent in self.parameters.free}
        inputs = {"held": self._inputs["held"]}
        for rv, symbol in symbols.items():
            inputs[input_name(rv)] = (symbol, self._examples[rv.name].astype(rv.dtype))
        outputs = substitute([joined(self._unconstrained())], self._fixed_in_draws | symbols)
        return Tape(inputs, outputs)

    @cached_property
    def natural(self) -> Tape:
        """Each redrawn variable on the user's scale."""
        return Tape(self._inputs, [self.parameters.natural[v.rv] for v in self.parameters.free])

    @cached_property
    def draws(self) -> Tape:
        """Takes `held` and `draws`, and gives whole data sets."""
        whole = joined([variable.rv for variable in self.variables] + self._unconstrained())
        return Tape({"held": self._inputs["held"]}, substitute([whole], self._fixed_in_draws))

    @cached_property
    def row_draws(self) -> Tape:
        """Takes `held`, `u` and `draws`, and gives x."""
        inputs = {name: self._inputs[name] for name in ("held", "u")}
        x = joined(variable.rv for variable in self.variables)
        return Tape(inputs, [self.parameters.given(x)])

    def _of_rows(self, variable: Observed, function: LawFunction) -> Tensor:
        rv = self.parameters.given(variable.rv, self._data)
        return stabilised(function(rv, self._data[variable.rv], warn_rvs=False)).ravel()

    def _logp_of_x(self) -> Tensor:
        terms = [
            self._of_rows(variable, logp_of(variable, self._data)).sum()
            for variable in self.variables
        ]
        return sum(terms[1:], terms[0])

    def _logp_of_u(self) -> Tensor:
        parameters = self.parameters
        terms = []
        for latent in parameters.free:
            rv = parameters.given(latent.rv)
            terms.append(lone_logp(rv, parameters.natural[latent.rv], warn_rvs=False).sum())
            if latent.transform is not None:
                entries = parameters.theta[parameters.spans[latent.name]]
                value = entries.reshape(latent.initial.shape)
                terms.append(pt.sum(latent.transform.log_jac_det(value, *rv.owner.inputs)))
        return stabilised(sum(terms[1:], terms[0]))

    @cached_property
    def _densities(self) -> list[Tensor]:
        """The log density of x given u, and that of u."""
        return [self._logp_of_x(), self._logp_of_u()]

    @cached_property
    def logp(self) -> Tape:
        """The joint log density."""
        return Tape(self._inputs, [pt.add(*self._densities)])

    @cached_property
    def score(self) -> Tape | None:
        """The gradient of the joint logp in `held`, unless it takes large matrices or a loop."""
        held, _ = self._inputs["held"]
        try:
            has_matrices = self.logp.widest("held") > _MOST_HELD_WIDTH * self.logp.widest("x")
            if has_matrices or self.logp.has_loop:
                return None
            return Tape(self._inputs, [gradient(pt.add(*self._densities), held)])
        except _CANNOT_BUILD:
            return None

    @cached_property
    def expansion(self) -> Tape | None:
        """The joint logp, its gradient in u, and two Hessians times the further input `v`.

        The first Hessian is that of the data's logp, and the second that of u's own.
        """
        u = self.parameters.theta
        v = u.type()
        inputs = self._inputs | {"v": (v, self.parameters.initial)}
        try:
            slopes = [gradient(density, u) for density in self._densities]
            products = [gradient((slope * v).sum(), u) for slope in slopes]
            return Tape(inputs, [pt.add(*self._densities), pt.add(*slopes), *products])
        except _CANNOT_BUILD:
            return None

    def row_tape(self, index: int, kind: str) -> Tape | None:
        """The "mean", "logcdf" or "logp" of each of a variable's values, if PyMC knows it."""
        if (index, kind) not in self._row_tapes:
            self._row_tapes[index, kind] = self._row_tape(self.variables[index], law_function(kind))
        return self._row_tapes[index, kind]

    def _row_tape(self, variable: Observed, function: LawFunction) -> Tape | None:
        try:
            tape = Tape(self._inputs, [self._of_rows(variable, function)])
        except _CANNOT_BUILD:
            return None
        return tape if gives_each_value(tape, variable) else None

    def centre(self, population: Population) -> Tape | None:
        """The mean of a variable, where that moves with other redrawn ones, as when they nest."""
        if population.name not in self._centres:
            self._centres[population.name] = self._centre(population.latent)
        return self._centres[population.name]

    def _centre(self, latent: Latent) -> Tape | None:
        if latent.transform is not None:
            return None
        try:
            tape = Tape(self._inputs, [mean(self.parameters.given(latent.rv))])
        except _CANNOT_BUILD:
            return None
        return tape if tape.needs[tape.outputs[0]] - {"held"} == {"u"} else None
