"""The sizes past which a test is refused at once, before it runs out of time or memory."""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pymc_acss._base import WITH_A_POSTERIOR, UnsupportedModelError, quoted, refusal

_FLOAT_BYTES = 8
_GIB = 2**30

MAX_VALUES = 2_000_000  # every copy holds as many
MAX_PARAMETERS = 1_000  # copies need the Hessian's determinant, whose cost is cubic
MAX_VALUES_TIMES_PARAMETERS = 200_000_000  # the rows' scores, 1.5 GiB
MAX_NONLINEAR_WORK = 500_000_000  # rows times parameters squared: the rows' Hessians
MAX_DEPENDENT_VALUES = 3_000  # their covariance is dense, and must be factorised
MAX_UNDRAWABLE_VALUES = 300  # dependent, with only a logp: a Markov chain must simulate them
MAX_COPIES = 10_000_000  # each one's statistics are held, even where the copy is not
MAX_COPY_BYTES = 4 * _GIB  # leaves room for the rest on an ordinary machine

_SURELY_FREE_BYTES = 2**27  # for less, asking the system is not worth its time
_LESS_MEMORY = "Test a random subset of the rows, or use fewer parameters or copies."


def check_data_size(values: int) -> None:
    if values > MAX_VALUES:
        raise UnsupportedModelError(
            f"The data hold {values:,} values, and the limit is {MAX_VALUES:,}. "
            "Test a random subset of the rows."
        )


def check_model_size(values: int, parameters: int) -> None:
    """For a model whose parameters are to be estimated."""
    if parameters > MAX_PARAMETERS:
        raise refusal(
            f"The model has {parameters:,} parameters, and the limit is {MAX_PARAMETERS:,}. "
            "Marginalise the latent effects, or test a subset of the groups.",
            WITH_A_POSTERIOR,
        )
    if values * parameters > MAX_VALUES_TIMES_PARAMETERS:
        raise refusal(
            f"{values:,} rows times {parameters:,} parameters is past the limit of "
            f"{MAX_VALUES_TIMES_PARAMETERS:,}. Test a random subset of the rows.",
            WITH_A_POSTERIOR,
        )


def check_dependent_size(name: str, values: int) -> None:
    if values > MAX_DEPENDENT_VALUES:
        raise refusal(
            f"{name!r} holds {values:,} values that depend on each other, and the limit is "
            f"{MAX_DEPENDENT_VALUES:,}. Test a shorter stretch of the data.",
            WITH_A_POSTERIOR,
        )


def check_nonlinear_size(name: str, rows: int, parameters: int) -> None:
    if rows * parameters**2 > MAX_NONLINEAR_WORK:
        raise refusal(
            f"{name!r} has {rows:,} rows that depend on {parameters:,} parameters other than "
            "through a few linear predictors. Rows times parameters squared is then past the "
            f"limit of {MAX_NONLINEAR_WORK:,}. Test a subset of the rows or of the groups.",
            WITH_A_POSTERIOR,
        )


def can_hold(copies: int, values: int) -> bool:
    """Whether this many copies, each of this many values, fit in memory with room to spare."""
    return _FLOAT_BYTES * copies * values <= min(MAX_COPY_BYTES, _free_bytes() / 2)


def check_copies_size(copies: int, values: int) -> None:
    """For copies that cannot be made again from the seed."""
    bytes_a_copy = _FLOAT_BYTES * values
    if copies * bytes_a_copy > MAX_COPY_BYTES:
        raise ValueError(
            f"copies={copies:,} of {values:,} values need {copies * bytes_a_copy / _GIB:.1f} GiB "
            f"of memory, and the limit is {MAX_COPY_BYTES // _GIB} GiB. "
            f"Lower copies to {MAX_COPY_BYTES // bytes_a_copy:,} or fewer."
        )
    require_memory(2 * copies * values, "The copies")


def require_memory(numbers: float, purpose: str) -> None:
    """Raise unless this many floats fit. `purpose` names them, as the subject of a sentence."""
    needed = _FLOAT_BYTES * numbers
    if needed <= _SURELY_FREE_BYTES:
        return
    free = _free_bytes()
    if needed > free:
        raise UnsupportedModelError(
            f"{purpose} would take {needed / _GIB:.1f} GiB of memory, and the limit here is "
            f"{free / _GIB:.1f} GiB. {_LESS_MEMORY}"
        )


@contextmanager
def within_memory(names: Iterable[str]) -> Iterator[None]:
    """For the arrays whose size nothing foresees, such as those inside a user's graph."""
    try:
        yield
    except MemoryError as error:
        raise UnsupportedModelError(
            f"The test of {quoted(names) or 'this model'} is past the limit of memory here "
            f"({error}). {_LESS_MEMORY}"
        ) from None


def _free_bytes() -> float:
    """What the machine has, or what is left under this process's cap."""
    free = math.inf
    # Each step sharpens the last, and the first that this system lacks ends them.
    with suppress(ImportError, OSError, ValueError, AttributeError):
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        free = page * os.sysconf("SC_PHYS_PAGES")
        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap > 0:
            free = min(free, cap)
            pages_in_use = int(Path("/proc/self/statm").read_text().split()[0])
            free = min(free, cap - page * pages_in_use)
    return free
