"""Copies that are made as they are read."""

import _thread
import threading
import tracemalloc

import numpy as np
import pytest

import pymc_acss as pm_acss
from pymc_acss._copies import copies
from pymc_acss._guards import limits
from tests.helpers import checked, design, normal_model, regression, response, run

Z = design(4000, 2)
Y = response("poisson", Z @ [1, 0.3], np.random.default_rng(0))


def test_copies_too_large_to_hold_are_made_again(monkeypatch, tmp_path):
    model = normal_model(Z[:, 1])
    held = run(model, np.max)
    monkeypatch.setattr(limits, "MAX_COPY_BYTES", 8 * 4000 * 10)
    rebuilt = run(model, np.max)
    assert not isinstance(rebuilt.copies, np.ndarray)
    assert rebuilt.copies.shape == held.copies.shape
    np.testing.assert_array_equal(rebuilt.null_distribution, held.null_distribution)
    for key in (-1, slice(20, 25), (slice(None), 3), [30, 2]):
        np.testing.assert_array_equal(rebuilt.copies[key], held.copies[key])
    np.testing.assert_array_equal([copy.max() for copy in rebuilt.copies], held.null_distribution)
    assert pm_acss.load(rebuilt.to_netcdf(tmp_path / "large.nc")).pvalue == held.pvalue


def test_a_check_does_not_depend_on_how_its_copies_are_held(monkeypatch):
    model = regression("poisson", Z, Y)
    whole = checked(model, copies=79).null_distributions
    monkeypatch.setattr(copies, "_FIRST_VALUES", 1)
    np.testing.assert_array_equal(checked(model, copies=79, cores=2).null_distributions, whole)


def test_the_memory_of_a_check_does_not_grow_with_the_copies():
    model = regression("poisson", Z, Y)
    peaks = []
    for count in (19, 999, 2999):
        tracemalloc.start()
        checked(model, idata={"beta": [[1, 0.3]]}, copies=count, sampler="iid")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.1 * 8 * 2000 * len(Y)


def test_an_interrupt_ends_the_call_and_its_threads():
    batches = []

    def interrupting(y):
        batches.append(len(y))
        if len(batches) == 3:
            _thread.interrupt_main()
        return y.max(axis=1)

    with pytest.raises(KeyboardInterrupt):
        checked(
            regression("poisson", Z, Y),
            statistics=[interrupting],
            vectorized=True,
            copies=10**6,
            cores=2,
        )
    assert sum(batches) < 1000
    assert not [thread for thread in threading.enumerate() if "pymc_acss" in thread.name]
