"""Where the runs take place: in this process, in local processes, or on a Dask cluster."""

import time
import uuid
import warnings
from collections.abc import Generator, Sequence
from typing import Any

import cloudpickle
from joblib import Parallel, cpu_count, delayed

from pymc_acss._study.runs import Record, Study, run_batch

_WORTH_PROCESSES = 8.0  # seconds of work; a new process takes a few to import PyMC


def _batches(runs: Sequence[int], workers: int) -> list[Sequence[int]]:
    size = max(1, min(5, len(runs) // (8 * workers)))
    return [runs[start : start + size] for start in range(0, len(runs), size)]


def locally(study: Study, runs: Sequence[int], cores: int | None) -> Generator[Record, None, None]:
    """With no number of cores given, a study that proves to be short stays in this process."""
    workers, done, seconds = cores or cpu_count(), 0, 0.0
    while done < len(runs):
        short = cores is None and (done < 2 or seconds * (len(runs) - done) < _WORTH_PROCESSES)
        if workers > 1 and not short:
            break
        start, record = time.perf_counter(), study.run(runs[done])
        done, seconds = done + 1, time.perf_counter() - start
        yield record
    if done < len(runs):
        payload = cloudpickle.dumps(study)
        tasks = (delayed(run_batch)(payload, batch) for batch in _batches(runs[done:], workers))
        results = Parallel(workers, return_as="generator_unordered", batch_size=1)(tasks)
        try:
            for records in results:
                yield from records
        finally:
            with warnings.catch_warnings(action="ignore"):  # joblib remarks on cancelled tasks
                results.close()


def on_cluster(study: Study, runs: Sequence[int], client: Any) -> Generator[Record, None, None]:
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
