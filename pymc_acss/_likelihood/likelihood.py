"""log f(x; θ) of a model, with its derivatives, on batches of data sets.

In shapes, d is the size of θ, n that of x, and `sets` the number of data sets in a batch.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.utils import MethodNotDefined

from pymc_acss._base import WITH_A_POSTERIOR, Array, Rng, Tensor, UnsupportedModelError, refusal
from pymc_acss._graph.analysis import compared_with
from pymc_acss._graph.batches import expanded
from pymc_acss._graph.draws import Draws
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
from pymc_acss._likelihood.differences import DifferencedDerivatives
from pymc_acss._likelihood.indexed import IndexedDerivatives
from pymc_acss._likelihood.laws import (
    NOT_KNOWN,
    LawFunction,
    gives_each_value,
    is_random,
    law_function,
    logp_of,
)
from pymc_acss._likelihood.layout import joined
from pymc_acss._likelihood.scalar_form import NotIndexedError
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.parameters import Parameters

_MOST_DENSE = 50_000_000  # entries in the matrix of a linear predictor: 400 MB
_GRADIENT_CHUNKS = 64  # in a batch; each call for a gradient in x is dear, as with a matrix solve


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turns a gap in PyMC's or PyTensor's support into a refusal that names the variable."""
    try:
        yield
    except (NotImplementedError, TypeError, AttributeError, MethodNotDefined) as error:
        raise refusal(
            f"The log density of {name!r} cannot be evaluated and differentiated twice: {error}. "
            "Write its logp with PyTensor operations that have derivatives.",
            WITH_A_POSTERIOR,
        ) from error


class ForwardSampler:
    """Exact draws from the model at one θ."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self.has_loop = tape.has_loop

    def __call__(self, count: int, rng: Rng) -> Array:
        """Data sets, of shape (count, n)."""
        values = self._tape(draws=Draws(rng, count))[0][:, 0]
        return np.array(np.broadcast_to(values, (count, values.shape[1])))


class Likelihood:
    """The law of a data set given θ. A data set is a flat float64 vector `x`.

    For a posterior draw (`at_draw`), a way to draw data is enough: the model may then have no
    logp, and any number of parameters.

    Attributes
    ----------
    size : int
        The size of x.
    inputs : dict
        The symbol and an example of "theta" and of "x", as a tape takes them.
    data : dict
        For each variable's `rv`, its values as a function of x.
    graphs, tapes : list
        For each variable, the logp of each of its rows. Both are empty unless `has_logp`.
    counts : list of int
        For each variable, the number of those rows, or 1 if there is no logp.
    """

    def __init__(
        self, variables: list[Observed], parameters: Parameters, at_draw: bool = False
    ) -> None:
        self.variables = variables
        self.parameters = parameters
        self._at_draw = at_draw
        self.size: int = variables[-1].span.stop
        self.x = pt.tensor("x", shape=(self.size,), dtype="float64")
        self.inputs = {
            "theta": (parameters.theta, parameters.initial),
            "x": (self.x, np.zeros(self.size)),
        }
        self.data = {
            v.rv: v.fill(self.x[v.span].reshape(v.shape)).astype(v.rv.dtype) for v in variables
        }
        self._optional_tapes: dict[tuple[int, str], Tape | None] = {}
        logps = self._read_logps()
        self.has_logp = bool(logps)
        self.graphs = [graph for graph, _ in logps]
        self.tapes = [tape for _, tape in logps]
        self.counts = [1] * len(variables)
        if self.has_logp:
            self.counts = [tape.shapes[tape.outputs[0]][0] for tape in self.tapes]

    # Reading the model.

    def _read_logps(self) -> list[tuple[Tensor, Tape]]:
        """Each variable's graph and tape, or nothing if the model is to do with draws alone."""
        if any(variable.is_simulator for variable in self.variables):
            return []
        try:
            return [self._read_logp(variable) for variable in self.variables]
        except UnsupportedModelError:
            if self._at_draw and self.drawable:
                return []
            raise

    def _read_logp(self, variable: Observed) -> tuple[Tensor, Tape]:
        with reading(variable.name):
            graph = stabilised(self.as_written(variable, logp_of(variable, self.data)))
            if variable.is_custom:
                graph = without_wrapping(graph, self.x)
            try:
                tape = Tape(self.inputs, [graph])
            except (ValueError, IndexError) as error:
                raise ValueError(
                    f"The data for {variable.name!r}, of shape {variable.rv_shape}, do not fit the "
                    f"shapes in the model ({error}). Give the data and the covariates the same "
                    "rows."
                ) from error
        if is_random(tape):
            raise UnsupportedModelError(
                f"The law of {variable.name!r} depends on a random variable that is not in "
                "the model. Give that variable a name, or remove it."
            )
        return graph, tape

    def as_written(self, variable: Observed, function: LawFunction) -> Tensor:
        """The graph of `pm.logp` or `pm.logcdf` for each observed row of a variable."""
        rv = self.parameters.given(variable.rv, self.data)
        terms = function(rv, self.data[variable.rv], warn_rvs=False).ravel()
        return terms if variable.kept is None else terms[np.flatnonzero(variable.kept)]

    def comparisons(self, index: int, *kinds: type) -> Iterator[tuple[Array, int, Array]]:
        """Each comparison of these kinds that a variable's logp makes with its observed values.

        Yields the entries of x, the slot of the tape that they are compared with, and its entries.
        """
        kept = self.variables[index].kept
        for where, slot, entries in compared_with(self.tapes[index], "x", *kinds):
            # A comparison over the whole variable also covers its missing values.
            rows = kept.ravel() if kept is not None and kept.size == len(where) else slice(None)
            yield where[rows], slot, entries[rows]

    def scattered(self, where: Array | slice, values: Array) -> Array:
        """An array of the shape of x, with these values at these entries and NaN elsewhere."""
        whole = np.full(self.size, np.nan)
        whole[where] = values
        return whole

    def optional_tape(self, index: int, kind: str) -> Tape | None:
        """The "mean", "logcdf" or "logccdf" of each of a variable's values, if PyMC knows it."""
        if (index, kind) not in self._optional_tapes:
            tape = self._tape_if_known(self.variables[index], law_function(kind))
            self._optional_tapes[index, kind] = tape
        return self._optional_tapes[index, kind]

    def _tape_if_known(self, variable: Observed, function: LawFunction) -> Tape | None:
        try:
            tape = Tape(self.inputs, [stabilised(self.as_written(variable, function))])
        except NOT_KNOWN:
            return None
        return tape if gives_each_value(tape, variable) else None

    # The log density. `theta` is (sets, d) and `x` is (sets, n); either may have one row for all.

    def terms(self, theta: Array, x: Array) -> list[Array]:
        """For each variable, the log density of each of its rows: (sets, rows)."""
        count = max(len(theta), len(x))
        terms = [tape(theta=theta[:, None], x=x[:, None])[0][:, 0] for tape in self.tapes]
        return [expanded(values, (count, values.shape[1])) for values in terms]

    def logp(self, theta: Array, x: Array) -> Array:
        """The log density of each data set."""
        return np.sum([terms.sum(axis=1) for terms in self.terms(theta, x)], axis=0)

    def expand(self, theta: Array, x: Array) -> Expansion:
        """The log density of each data set, with its gradient and Hessian in θ."""
        parts = [part.expand(theta, x) for part in self.parts]
        return Expansion(*(sum(column[1:], column[0]) for column in zip(*parts, strict=True)))

    # Derivatives in θ. From here on, `theta` is a single vector.

    @cached_property
    def parts(self) -> list[Derivatives]:
        """The derivatives of each variable's logp."""
        return [
            DifferencedDerivatives(tape) if variable.is_filtered else self._derivatives(graph, tape)
            for variable, graph, tape in zip(self.variables, self.graphs, self.tapes, strict=False)
        ]

    def _derivatives(self, graph: Tensor, tape: Tape) -> Derivatives:
        """By the chain rule, which is faster, if the terms have its form and its matrices fit."""
        if self._at_draw and self.size * self.parameters.size > _MOST_DENSE:
            return GraphDerivatives(graph, tape, self.inputs)
        try:
            return IndexedDerivatives(tape, self.parameters.size)
        except NotIndexedError:
            return GraphDerivatives(graph, tape, self.inputs)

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
        """Refuse a logp that cannot be differentiated twice."""
        for variable, part in zip(self.variables, self.parts, strict=True):
            with reading(variable.name):
                part.expand(self.parameters.initial[None], np.zeros((1, self.size)))

    def score(self, theta: Array, x: Array) -> Array:
        """The gradient of each data set's logp: (sets, d)."""
        if not (self.parameters.size and len(x)):
            return np.zeros((len(x), self.parameters.size))
        return np.sum([part.score(theta, x) for part in self.parts], axis=0)

    def score_gram(self, theta: Array, x: Array) -> Array:
        """The Fisher information as the mean outer product of row scores: never indefinite."""
        if not self.parameters.size:
            return np.zeros((0, 0))
        return np.sum([part.gram(theta, x) for part in self.parts], axis=0) / len(x)

    # Draws.

    @property
    def drawable(self) -> bool:
        """Whether the model has a way to draw whole data sets."""
        return self._draw_tape is not None

    def sampler(self, theta: Array) -> ForwardSampler:
        """For a model that is `drawable`."""
        assert self._draw_tape is not None
        return ForwardSampler(self._draw_tape.bind(theta=theta[None, None]))

    @cached_property
    def _draw_tape(self) -> Tape | None:
        x = joined(v.rv if v.kept is None else v.rv[np.nonzero(v.kept)] for v in self.variables)
        try:
            tape = Tape({"theta": self.inputs["theta"]}, [self.parameters.given(x)])
        except (NotImplementedError, ValueError):
            return None
        return tape if tape.shapes[tape.outputs[0]] == (self.size,) else None

    # Derivatives in x, for samplers that follow a gradient.

    def data_gradient(self, theta: Array, x: Array, *directions: Array) -> Array:
        """The gradient in x of the logp, or of its first or second derivative in θ.

        Each of the `directions`, of which there are up to two, has shape (k, d). The result has
        shape (sets, k, n), where k is 1 if there are none.
        """
        tape = self._gradient_tape(len(directions))
        given = {name: rows[None] for name, rows in zip(("v", "u"), directions, strict=False)}
        run = Guarded(tape, theta=theta[None, None], **given)
        count = len(directions[0]) if directions else 1
        gradients = []
        for batch in batches_of(x, tape.widest("x") * count // _GRADIENT_CHUNKS):
            _, slopes = run(x=batch[:, None])
            gradients.append(expanded(slopes, (len(batch), count, self.size)))
        return np.vstack(gradients)

    def _gradient_tape(self, order_in_theta: int) -> Tape:
        if order_in_theta == 0:
            return self._logp_slopes
        return self._score_slopes if order_in_theta == 1 else self._hessian_slopes

    @cached_property
    def _total(self) -> Tensor:
        return sum(graph.sum() for graph in self.graphs)

    def _slopes_of(self, cost: Tensor, **directions: Tensor) -> Tape:
        """The logp, and the gradient of the cost in x."""
        extra = {name: (symbol, self.parameters.initial) for name, symbol in directions.items()}
        with reading(self.variables[0].name):
            return Tape(self.inputs | extra, [self._total, gradient(cost, self.x)])

    @cached_property
    def _logp_slopes(self) -> Tape:
        return self._slopes_of(self._total)

    @cached_property
    def _score_slopes(self) -> Tape:
        theta = self.parameters.theta
        v = theta.type()
        return self._slopes_of(directional(self._total, theta, v, ()), v=v)

    @cached_property
    def _hessian_slopes(self) -> Tape:
        theta = self.parameters.theta
        v = theta.type()
        u = theta.type()
        product = gradient((gradient(self._total, theta) * v).sum(), theta)
        return self._slopes_of((product * u).sum(), v=v, u=u)

    @cached_property
    def squared_score(self) -> Tape:
        """The logp, then ½ sᵀ A s + bᵀ s for the score s. Also takes `A` and `b`."""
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
        d = self.parameters.size
        score = gradient(self._total, self.parameters.theta)
        matrix = pt.tensor(shape=(d, d), dtype="float64")
        vector = score.type()
        inputs = self.inputs | {"A": (matrix, np.eye(d)), "b": (vector, np.ones(d))}
        return inputs, (score * (0.5 * pt.dot(matrix, score) + vector)).sum()
