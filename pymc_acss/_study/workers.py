"""Where the runs take place: in this process, in local processes, or on a Dask cluster."""

import hashlib
import time
import uuid
import warnings
from collections.abc import Generator, Sequence
from typing import Any

import cloudpickle
from joblib import Parallel, cpu_count, delayed

from pymc_acss._study.runs import Record, Study
from pymc_acss._study.sources import GRAPH_LOCK

# Seconds of work. A new process takes a few to import PyMC.
_WORTH_PROCESSES = 8.0
# The first run pays for compiling, so it takes a second to tell how long the rest will be.
_RUNS_TO_TIME = 2
# Runs come back, and are stored, a batch at a time. Small batches lose little to a crash.
_MOST_RUNS_IN_A_BATCH = 5
# With several batches each, the workers finish at about the same time.
_BATCHES_PER_WORKER = 8
# A worker may serve a few studies at once, and outlive many. Each holds a model in memory.
_MOST_LOADED = 4

_LOADED: dict[str, Study] = {}


def _loaded(payload: bytes) -> Study:
    """A pickled study, prepared. The worker keeps it, so it reads the model once."""
    key = hashlib.sha256(payload).hexdigest()
    with GRAPH_LOCK:
        if key not in _LOADED:
            study = cloudpickle.loads(payload)
            study.prepare()
            if len(_LOADED) >= _MOST_LOADED:
                oldest = next(iter(_LOADED))
                del _LOADED[oldest]
            _LOADED[key] = study
        return _LOADED[key]


def run_batch(payload: bytes, runs: Sequence[int]) -> list[Record]:
    """A worker's task."""
    study = _loaded(payload)
    return [study.run(run) for run in runs]


def _batches(runs: Sequence[int], workers: int) -> list[Sequence[int]]:
    even_size = len(runs) // (_BATCHES_PER_WORKER * workers)
    size = max(1, min(_MOST_RUNS_IN_A_BATCH, even_size))
    return [runs[start : start + size] for start in range(0, len(runs), size)]


def locally(study: Study, runs: Sequence[int], cores: int | None) -> Generator[Record, None, None]:
    """The records of these runs, in any order.

    With no number of cores given, a study that proves to be short stays in this process.
    """
    workers = cores or cpu_count()
    seconds_per_run = 0.0
    for done, run in enumerate(runs):
        seconds_left = seconds_per_run * (len(runs) - done)
        seems_short = done < _RUNS_TO_TIME or seconds_left < _WORTH_PROCESSES
        stays_here = workers <= 1 or (cores is None and seems_short)
        if not stays_here:
            yield from _in_processes(study, runs[done:], workers)
            return
        start = time.perf_counter()
        record = study.run(run)
        seconds_per_run = time.perf_counter() - start
        yield record


def _in_processes(study: Study, runs: Sequence[int], workers: int) -> Generator[Record, None, None]:
    payload = cloudpickle.dumps(study)
    tasks = (delayed(run_batch)(payload, batch) for batch in _batches(runs, workers))
    results = Parallel(workers, return_as="generator_unordered", batch_size=1)(tasks)
    try:
        for records in results:
            yield from records
    finally:
        with warnings.catch_warnings(action="ignore"):  # joblib remarks on cancelled tasks
            results.close()


def on_cluster(study: Study, runs: Sequence[int], client: Any) -> Generator[Record, None, None]:
    """The records of these runs, in any order."""
    from distributed import as_completed

    # A task, and not scattered data: the scheduler can make it again when a worker is lost.
    payload = client.submit(bytes, cloudpickle.dumps(study), key=f"acss-study-{uuid.uuid4().hex}")
    batches = _batches(runs, max(1, len(client.nthreads())))
    futures = [client.submit(run_batch, payload, batch, pure=False) for batch in batches]
    try:
        for future in as_completed(futures, loop=client.loop):
            yield from future.result()
    finally:
        client.cancel([*futures, payload])
