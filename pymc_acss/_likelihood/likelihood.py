"""log f(x; θ) of a model, with its derivatives, on batches of data sets."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.moments.means import mean
from pymc.exceptions import UndefinedMomentException
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.random.basic import MvNormalRV

from pymc_acss._base import WITH_A_POSTERIOR, Array, Rng, Tensor, UnsupportedModelError
from pymc_acss._graph.analysis import compared_with
from pymc_acss._graph.batches import expanded
from pymc_acss._graph.draws import Draws
from pymc_acss._graph.precision import gaussian_logp
from pymc_acss._graph.rewrite import stabilised, without_wrapping
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.derivatives import (
    Derivatives,
    Expansion,
    GraphDerivatives,
    Guarded,
    batches_of,
    directional,
    gradient,
)
from pymc_acss._likelihood.indexed import IndexedDerivatives, NotIndexedError
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.parameters import Parameters

_MOST_DENSE = 50_000_000  # entries in the matrix of a linear predictor


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turns a gap in PyMC's or PyTensor's support into a refusal that names the variable."""
    try:
        yield
    except (NotImplementedError, TypeError, AttributeError, MethodNotDefined) as error:
        raise UnsupportedModelError(
            f"The log density of {name!r} cannot be evaluated and differentiated twice: {error}. "
            "Write its logp with differentiable PyTensor operations, as in pm.CustomDist(logp=...)."
            + WITH_A_POSTERIOR
        ) from error


def logp_of(variable: Observed) -> Callable[..., Tensor]:
    if not variable.is_a(MvNormalRV) or len(variable.rv_shape) > 1:
        return pm.logp

    def logp(rv: Tensor, value: Tensor, warn_rvs: bool) -> Tensor:
        mean, covariance = rv.owner.op.dist_params(rv.owner)
        return gaussian_logp(value, mean, covariance, variable.rv_shape[0])

    return logp


class Likelihood:
    """A data set is a flat float64 vector `x`. Batches of θ and of x are matrices."""

    def __init__(
        self, variables: list[Observed], parameters: Parameters, at_draw: bool = False
    ) -> None:
        """`at_draw`, draws are enough: it may have no logp, and any number of parameters."""
        self.variables, self.parameters, self._at_draw = variables, parameters, at_draw
        self.size: int = variables[-1].span.stop
        self.x = pt.tensor("x", shape=(self.size,), dtype="float64")
        self.inputs = {
            "theta": (parameters.theta, parameters.initial),
            "x": (self.x, np.zeros(self.size)),
        }
        self._values = {
            v.rv: v.fill(self.x[v.span].reshape(v.shape)).astype(v.rv.dtype) for v in variables
        }
        self._optional: dict[tuple[int, str], Tape | None] = {}
        self.graphs: list[Tensor] = []
        self.tapes: list[Tape] = []
        self.has_logp = not any(variable.is_simulator for variable in variables)
        try:
            for variable in variables if self.has_logp else ():
                self._read_logp(variable)
        except UnsupportedModelError:
            if not (at_draw and self.drawable):
                raise
            self.has_logp, self.graphs, self.tapes = False, [], []
        self.counts = [tape.shapes[tape.outputs[0]][0] for tape in self.tapes] or [1] * len(
            variables
        )

    def _read_logp(self, variable: Observed) -> None:
        with reading(variable.name):
            terms = stabilised(self.as_written(variable, logp_of(variable)))
            self.graphs.append(without_wrapping(terms, self.x) if variable.is_custom else terms)
            self.tapes.append(tape := self._tape(variable, self.graphs[-1]))
        if "draws" in tape.needs[tape.outputs[0]]:
            raise UnsupportedModelError(
                f"The law of {variable.name!r} depends on a random variable that is not in "
                "the model. Give that variable a name, or remove it."
            )

    def as_written(self, variable: Observed, function: Callable[..., Tensor]) -> Tensor:
        """The graph of `pm.logp` or `pm.logcdf` for each observed row of a variable."""
        rv = self.parameters.given(variable.rv, self._values)
        terms = function(rv, self._values[variable.rv], warn_rvs=False).ravel()
        return terms if variable.kept is None else terms[np.flatnonzero(variable.kept)]

    def _tape(self, variable: Observed, terms: Tensor) -> Tape:
        try:
            return Tape(self.inputs, [terms])
        except (ValueError, IndexError) as error:
            raise ValueError(
                f"The data for {variable.name!r}, of shape {variable.rv_shape}, do not fit the "
                f"shapes in the model ({error}). Give the data and the covariates the same rows."
            ) from error

    def comparisons(self, index: int, *kinds: type) -> Iterator[tuple[Array, int, Array]]:
        """As `compared_with`, for a variable's observed values."""
        kept = self.variables[index].kept
        for where, other, entries in compared_with(self.tapes[index], "x", *kinds):
            rows = kept.ravel() if kept is not None and kept.size == len(where) else slice(None)
            yield where[rows], other, entries[rows]

    def optional_tape(self, index: int, kind: str) -> Tape | None:
        """The "mean", "logcdf" or "logccdf" of each of a variable's values, if PyMC knows it."""
        if (index, kind) not in self._optional:
            variable, tape = self.variables[index], None
            function = getattr(pm, kind) if kind != "mean" else lambda rv, value, warn_rvs: mean(rv)
            with suppress(NotImplementedError, UndefinedMomentException, TypeError, ValueError):
                tape = Tape(self.inputs, [stabilised(self.as_written(variable, function))])
            size = variable.span.stop - variable.span.start
            usable = tape is not None and tape.shapes[tape.outputs[0]] == (size,)
            if tape is not None and "draws" in tape.needs[tape.outputs[0]]:
                usable = False
            self._optional[index, kind] = tape if usable else None
        return self._optional[index, kind]

    @cached_property
    def parts(self) -> list[Derivatives]:
        parts: list[Derivatives] = []
        for graph, tape in zip(self.graphs, self.tapes, strict=True):
            try:
                if self._at_draw and self.size * self.parameters.size > _MOST_DENSE:
                    raise NotIndexedError
                parts.append(IndexedDerivatives(tape, self.parameters.size))
            except NotIndexedError:
                parts.append(GraphDerivatives(graph, tape, self.inputs))
        return parts

    @cached_property
    def has_score(self) -> bool:
        try:
            with reading(self.variables[0].name):
                for part in self.parts:
                    part.prepare_score()
        except UnsupportedModelError:
            return False
        return self.has_logp

    def require_hessians(self) -> None:
        for variable, part in zip(self.variables, self.parts, strict=True):
            with reading(variable.name):
                part.expand(self.parameters.initial[None], np.zeros((1, self.size)))

    def terms(self, theta: Array, x: Array) -> list[Array]:
        """For each variable, the log density of each of its rows."""
        count = max(len(theta), len(x))
        terms = [tape(theta=theta[:, None], x=x[:, None])[0][:, 0] for tape in self.tapes]
        return [expanded(t, (count, t.shape[1])) for t in terms]

    def logp(self, theta: Array, x: Array) -> Array:
        return np.sum([terms.sum(axis=1) for terms in self.terms(theta, x)], axis=0)

    def expand(self, theta: Array, x: Array) -> Expansion:
        parts = [part.expand(theta, x) for part in self.parts]
        return Expansion(*(sum(column[1:], column[0]) for column in zip(*parts, strict=True)))

    def score(self, theta: Array, x: Array) -> Array:
        """The gradient of each data set's logp, at one θ."""
        if not (self.parameters.size and len(x)):
            return np.zeros((len(x), self.parameters.size))
        return np.sum([part.score(theta, x) for part in self.parts], axis=0)

    def score_gram(self, theta: Array, x: Array) -> Array:
        """The Fisher information as the mean outer product of row scores: never indefinite."""
        if not self.parameters.size:
            return np.zeros((0, 0))
        return np.sum([part.gram(theta, x) for part in self.parts], axis=0) / len(x)

    @cached_property
    def _draw_tape(self) -> Tape | None:
        parameters, rvs = self.parameters, [v.rv for v in self.variables]
        joint = pt.concatenate(
            [
                (rv if v.kept is None else rv[np.nonzero(v.kept)]).ravel().astype("float64")
                for v, rv in zip(self.variables, rvs, strict=True)
            ]
        )
        try:
            tape = Tape({"theta": self.inputs["theta"]}, [parameters.given(joint)])
        except (NotImplementedError, ValueError):
            return None
        return tape if tape.shapes[tape.outputs[0]] == (self.size,) else None

    @property
    def drawable(self) -> bool:
        return self._draw_tape is not None

    def sampler(self, theta: Array) -> "ForwardSampler":
        assert self._draw_tape is not None
        return ForwardSampler(self._draw_tape.bind(theta=theta[None, None]))

    @cached_property
    def _total(self) -> Tensor:
        return sum(graph.sum() for graph in self.graphs)

    def _data_gradient_tape(self, cost: Tensor, **directions: Tensor) -> Tape:
        extra = {name: (v, self.parameters.initial) for name, v in directions.items()}
        with reading(self.variables[0].name):
            return Tape(self.inputs | extra, [self._total, gradient(cost, self.x)])

    @cached_property
    def _logp_slopes(self) -> Tape:
        return self._data_gradient_tape(self._total)

    @cached_property
    def _score_slopes(self) -> Tape:
        v = self.parameters.theta.type()
        return self._data_gradient_tape(directional(self._total, self.parameters.theta, v, ()), v=v)

    @cached_property
    def squared_score(self) -> Tape:
        """logp, then ½ sᵀ A s + bᵀ s for the score s. Takes `A` and `b`."""
        inputs, value = self._squared_score_graph
        return Tape(inputs, [self._total, value])

    @cached_property
    def squared_score_slopes(self) -> Tape:
        """The same, with the gradient in x in place of the value."""
        inputs, value = self._squared_score_graph
        with reading(self.variables[0].name):
            return Tape(inputs, [self._total, gradient(value, self.x)])

    @cached_property
    def _squared_score_graph(self) -> tuple[dict[str, tuple[Tensor, Array]], Tensor]:
        d, score = self.parameters.size, gradient(self._total, self.parameters.theta)
        matrix, vector = pt.tensor(shape=(d, d), dtype="float64"), score.type()
        inputs = self.inputs | {"A": (matrix, np.eye(d)), "b": (vector, np.ones(d))}
        return inputs, (score * (0.5 * pt.dot(matrix, score) + vector)).sum()

    @cached_property
    def _hessian_slopes(self) -> Tape:
        theta = self.parameters.theta
        v, u = theta.type(), theta.type()
        product = gradient((gradient(self._total, theta) * v).sum(), theta)
        return self._data_gradient_tape((product * u).sum(), v=v, u=u)

    def data_gradient(self, theta: Array, x: Array, *directions: Array) -> Array:
        """The gradient in x of logp, or of its derivative along one or two rows of directions."""
        tape = getattr(self, ("_logp_slopes", "_score_slopes", "_hessian_slopes")[len(directions)])
        given = {name: rows[None] for name, rows in zip("vu", directions, strict=False)}
        run, count = (
            Guarded(tape, theta=theta[None, None], **given),
            len(directions[0]) if directions else 1,
        )
        batches = batches_of(x, tape.widest("x") * count // 64)
        return np.vstack(
            [expanded(run(x=b[:, None])[1], (len(b), count, self.size)) for b in batches]
        )


class ForwardSampler:
    """Exact draws from the model at one θ."""

    def __init__(self, tape: Tape) -> None:
        self._tape, self.has_loop = tape, tape.has_loop

    def __call__(self, count: int, rng: Rng) -> Array:
        values = self._tape(draws=Draws(rng, count))[0][:, 0]
        return np.array(np.broadcast_to(values, (count, values.shape[1])))
