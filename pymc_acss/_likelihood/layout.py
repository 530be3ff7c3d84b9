"""Several variables laid end to end in one vector."""

from collections.abc import Iterable
from itertools import accumulate, pairwise

import pytensor.tensor as pt

from pymc_acss._base import Tensor
from pymc_acss._variables.tensors import is_float


def joined(parts: Iterable[Tensor]) -> Tensor:
    """The parts as one float64 vector."""
    return pt.concatenate([part.ravel().astype("float64") for part in parts])


def spans_of(sizes: Iterable[int]) -> list[slice]:
    """Where parts of these sizes lie in the vector."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def wide_dtype(rv: Tensor) -> str:
    """The type in which a tape takes this variable's values."""
    return "float64" if is_float(rv) else "int64"


def input_name(rv: Tensor) -> str:
    """A user's variable as a tape's input. The space keeps it apart from ours, such as "draws"."""
    return f"{rv.name} "
