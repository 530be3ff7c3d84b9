"""What `pm.set_data` leaves in a model after predictions: new covariates, and a dummy response."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_acss._base import Array, Tensor, UnsupportedModelError, quoted
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._variables.tensors import depends_on, shape_of, uncast

# What PyTensor and NumPy raise for containers whose lengths or indices do not go together.
MISMATCHED = (AssertionError, IndexError, TypeError, ValueError)

_FEWEST_TIED = 3  # two rounded values may well be equal


def containers_of(model: pm.Model) -> list[Tensor]:
    """The `pm.Data` that its density depends on, and that may have been set anew."""
    responses = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    used = set(ancestors([*model.basic_RVs, *model.potentials, *responses]))
    return [v for v in model.data_vars if isinstance(v, SharedVariable) and v in used]


def restoring_advice(model: pm.Model) -> str:
    """A sentence to add to a message, with a space before it; or nothing, with no containers."""
    names = [container.name for container in containers_of(model)]
    if not names:
        return ""
    return (
        " If pm.set_data has changed the model for predictions, call it again to restore "
        f"{quoted(names)} to the values that were fitted."
    )


def is_given(rv: Tensor, data: Any) -> bool:
    """Whether the user's `data` take the place of this variable's own values."""
    given = data.get(rv.name, data.get(rv)) if isinstance(data, Mapping) else data
    return given is not None


@contextmanager
def naming_set_data(model: pm.Model, data: Any) -> Iterator[None]:
    """Where a model cannot be read, look whether predictions have left it so, and say that."""
    containers = containers_of(model)
    own = [rv for rv in model.observed_RVs if containers and not is_given(rv, data)]
    # One row would be spread over all the others, with no error.
    if any(container.get_value(borrow=True).shape[:1] == (1,) for container in containers):
        _refuse_unequal_lengths(model, own)
    try:
        yield
    except UnsupportedModelError:
        raise
    except MISMATCHED:
        _refuse_unequal_lengths(model, own)
        _refuse_dummies(model, own)
        raise


def _refuse_unequal_lengths(model: pm.Model, rvs: Sequence[Tensor]) -> None:
    for rv in rvs:
        if not _lengths_agree(model, rv):
            raise ValueError(
                f"The values of {rv.name!r} and its covariates differ in length."
                + restoring_advice(model)
            )


def _lengths_agree(model: pm.Model, rv: Tensor) -> bool:
    op = rv.owner.op
    try:
        shape = shape_of(model.rvs_to_values[rv])
        if shape_of(rv) != shape:
            return False
        if not isinstance(op, RandomVariable):
            return True
        parameters = zip(op.dist_params(rv.owner), op.ndims_params, strict=True)
        containers = containers_of(model)
        return all(
            _spans(parameter, parameter.ndim - core, shape)
            for parameter, core in parameters
            if depends_on([parameter], containers)
        )
    except MISMATCHED:
        return False
    except NotImplementedError:  # a shape that cannot be known
        return True


def _spans(parameter: Tensor, axes: int, shape: tuple[int, ...]) -> bool:
    """Whether its leading axes have these lengths, but for those that it was built to broadcast."""
    lengths = zip(shape_of(parameter)[:axes], shape, parameter.type.broadcastable, strict=False)
    return all(own == wanted or broadcasts for own, wanted, broadcasts in lengths)


def _refuse_dummies(model: pm.Model, rvs: Sequence[Tensor]) -> None:
    for rv in rvs:
        container = uncast(model.rvs_to_values[rv])
        if not isinstance(container, SharedVariable):
            continue
        values = np.unique(np.ma.filled(container.get_value().astype(float), np.nan))
        if len(values) == 1:
            raise ValueError(
                f"Every value of {rv.name!r} is {values[0]:g}, which cannot be tested."
                + restoring_advice(model)
            )


def refuse_constant(pilot: Pilot, bounds: Sequence[Array], x: Array) -> None:
    """A continuous law gives one value many times only at a point mass, such as a bound."""
    for variable in pilot.likelihood.variables:
        values = x[variable.span]
        if variable.discrete or variable.is_simulator:  # its values may be of any kind
            continue
        if len(values) < _FEWEST_TIED or np.ptp(values) != 0:
            continue
        masses = [pilot.pool, *bounds]
        if not any((mass[..., variable.span] == values[0]).any() for mass in masses):
            raise ValueError(
                f"Every value of {variable.name!r} is {values[0]:g}, which its continuous law "
                "cannot give. If that is a dummy that pm.set_data left after predictions, restore "
                "the response and the covariates that were fitted, or pass all of the result of "
                "pm.sample as idata. If it is a placeholder, pass the real values as data."
            )
