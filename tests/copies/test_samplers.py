"""Copies on several threads."""

import _thread
import threading

import numpy as np
import pytest

import pymc_acss as pm_acss
from pymc_acss.steps._row_sweep import RowSweepMoves
from tests.helpers import FAST, normal_model, poisson_model, run

Y = np.random.default_rng(0).normal(size=100)
COUNTS = np.random.default_rng(0).poisson(3, 40)
NORMAL = normal_model(Y)
POISSON = poisson_model(COUNTS)


def test_one_seed_gives_one_result_on_any_number_of_cores():
    one, two = (run(NORMAL, np.max, copies=700, cores=cores) for cores in (1, 2))
    np.testing.assert_array_equal(one.copies, two.copies)
    seeded = [run(NORMAL, np.max, random_seed=np.random.default_rng(s)).copies for s in (5, 5, 6)]
    assert (seeded[0] == seeded[1]).all()
    assert (seeded[0] != seeded[2]).all()


def test_an_interrupt_stops_every_worker(monkeypatch):
    moves = RowSweepMoves.run
    calls = []

    def interrupting(self, *args):
        if threading.current_thread() is not threading.main_thread():
            calls.append(None)
            if len(calls) == 1:
                _thread.interrupt_main()
        return moves(self, *args)

    monkeypatch.setattr(RowSweepMoves, "run", interrupting)
    with pytest.raises(KeyboardInterrupt):
        run(NORMAL, np.max, copies=30_000, cores=2)
    for worker in [t for t in threading.enumerate() if t.name.startswith("pymc_acss")]:
        worker.join(10)  # the interrupt may have landed while this one was being started
        assert not worker.is_alive()
    assert 0 < len(calls) < 100  # of 400


def test_the_progress_bar_can_be_turned_off(capfd):
    pm_acss.test(POISSON, None, np.max, **FAST)
    assert capfd.readouterr() == ("", "")
    pm_acss.test(POISSON, None, np.max, **{**FAST, "progressbar": True})
    assert "Drawing copies" in "".join(capfd.readouterr())
    assert pm_acss.test.__test__ is False
