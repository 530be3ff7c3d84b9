"""Copies that are exchangeable with the data, from any reversible kernel."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import numpy as np
from joblib import cpu_count
from pymc.progress_bar import create_simple_progress
from threadpoolctl import ThreadpoolController

from pymc_acss._arguments import stream
from pymc_acss._base import Array
from pymc_acss._guards import limits
from pymc_acss.steps._kernel import Kernel

SAMPLERS = ("auto", "hub-and-spoke", "permuted-serial", "iid")

Progress = Callable[[int], None]  # moves a bar on by so many items

# The most threads that are used unasked, as in `pm.sample`.
_DEFAULT_CORES = 4
# Chunks of this many values (32 MB) or more are not made before they are needed, to save memory.
_LARGE_CHUNK = 2**22


def available_cores(cores: int | None) -> int:
    return cores or min(_DEFAULT_CORES, cpu_count())


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def numerics(names: Sequence[str] = ()) -> Iterator[None]:
    """NaN is a rejection, not a warning. BLAS gets one thread: its sums then keep their order.

    `names` are the variables to blame if memory runs out.
    """
    one_thread = _thread_pools().limit(limits=1, user_api="blas")
    with np.errstate(all="ignore"), one_thread, limits.within_memory(names):
        yield


@contextmanager
def progress(shown: bool, description: str, total: int) -> Iterator[Progress]:
    if not shown:
        yield lambda count: None
        return
    with create_simple_progress(progressbar=True) as bar:
        task = bar.add_task(description, total=total, completed=0)
        yield lambda count: bar.advance(task, count)


class Spokes:
    """Copies from one hub, made when they are asked for, and the same each time.

    They are made in chunks, and only the last stretch that was asked for is held. Chunks and their
    seeds do not depend on `cores`, so neither does the result.
    """

    def __init__(self, kernel: Kernel, hub: Array, count: int, seed: int, cores: int) -> None:
        self._kernel = kernel
        self._hub = hub
        self._seed = seed
        if kernel.moves.batched:
            self._cores = cores
            chunks = min(count, math.ceil(count * len(hub) / kernel.moves.values_a_chunk))
        else:
            self._cores = 1
            chunks = count
        # Chunk i has the copies from _edges[i] up to _edges[i + 1].
        self._edges = np.linspace(0, count, chunks + 1).astype(int)
        self._held = np.empty((0, len(hub)))
        self._first = 0  # the number of the first copy that is held

    def __len__(self) -> int:
        return int(self._edges[-1])

    def __getitem__(self, rows: slice) -> Array:
        """A stretch of copies, of shape (copies, values). Reading them in order makes each once."""
        start, stop, _ = rows.indices(len(self))
        if start >= stop:
            return self._held[:0]
        end = self._first + len(self._held)
        if not self._first <= start < end:
            self.make(start, stop, ahead=True)
        elif stop > end:
            kept = self._held[start - self._first :]
            self.make(end, stop, ahead=True)
            self._held = np.vstack([kept, self._held])
            self._first = start
        return self._held[start - self._first : stop - self._first]

    def forget(self) -> None:
        """Free the memory of the copies that are held."""
        self._held = self._held[:0].copy()

    def make(
        self, start: int, stop: int, advance: Progress | None = None, ahead: bool = False
    ) -> Array:
        """Hold the chunks with these copies, and return the copies' rates of acceptance.

        With `ahead`, cores that would be idle make the chunks that come next.
        """
        chunks = self._chunks_with(start, stop, ahead)
        first = int(self._edges[chunks.start])
        self.forget()
        made = np.empty((self._edges[chunks.stop] - first, len(self._hub)))
        acceptance = np.empty(len(made))
        stopped = threading.Event()

        def make_chunk(chunk: int) -> None:
            rows = slice(self._edges[chunk] - first, self._edges[chunk + 1] - first)
            hubs = np.broadcast_to(self._hub, made[rows].shape)
            rng = stream(self._seed, "spokes", chunk)
            with np.errstate(all="ignore"):  # each thread has its own
                made[rows], acceptance[rows] = self._kernel.advance(
                    hubs, self._kernel.steps, rng, stopped
                )
            if advance is not None:
                advance(len(hubs))

        with numerics():
            _run_all(make_chunk, chunks, self._cores, stopped)
        self._held = made
        self._first = first
        return acceptance[start - first : stop - first]

    def _chunks_with(self, start: int, stop: int, ahead: bool) -> range:
        low = int(self._edges.searchsorted(start, "right")) - 1
        high = int(self._edges.searchsorted(stop))
        if ahead and self._kernel.moves.values_a_chunk < _LARGE_CHUNK:
            high = min(max(high, low + self._cores), len(self._edges) - 1)
        return range(low, high)


def _run_all(
    task: Callable[[int], None], numbers: range, cores: int, stopped: threading.Event
) -> None:
    """Run a task for each number. After an error or an interrupt, `stopped` ends the others."""
    if min(cores, len(numbers)) == 1:
        for number in numbers:
            task(number)
        return
    pool = ThreadPoolExecutor(cores, thread_name_prefix="pymc_acss")
    try:
        list(pool.map(task, numbers))
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)


def _permuted_serial(
    kernel: Kernel, x: Array, count: int, seed: int, advance: Progress
) -> tuple[Array, Array]:
    """One chain with the data at a random place, run as two arms that start from the data."""
    rng = stream(seed, "serial")
    before = int(rng.integers(count + 1))
    arm_lengths = np.array([before, count - before])
    arms = np.tile(x, (2, 1))
    places = rng.permutation(count)

    copies = np.empty((count, len(x)))
    acceptance = np.empty(count)
    filled = 0
    for link in range(arm_lengths.max()):
        going = arm_lengths > link
        arms[going], rates = kernel.advance(arms[going], kernel.steps, rng)
        where = places[filled : filled + len(rates)]
        copies[where] = arms[going]
        acceptance[where] = rates
        filled += len(rates)
        advance(len(rates))
    return copies, acceptance


def draw_copies(
    kernel: Kernel,
    sampler: str,
    x: Array,
    count: int,
    at_once: int,
    seed: int,
    cores: int,
    advance: Progress,
) -> tuple[Array | Spokes, Array]:
    """`count` copies of `x`, and the rate of acceptance of each one that is made `at_once`."""
    if sampler == "permuted-serial":
        return _permuted_serial(kernel, x, count, seed, advance)
    if sampler == "iid":
        hub = x  # an independent draw ignores where it starts
    else:
        hubs, _ = kernel.advance(x[None], kernel.steps, stream(seed, "hub"))
        hub = hubs[0]
    spokes = Spokes(kernel, hub, count, seed, cores)
    acceptance = spokes.make(0, at_once, advance)
    return spokes, acceptance
