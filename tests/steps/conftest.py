import pytest

from pymc_acss.steps import _row_sweep


@pytest.fixture
def no_table(monkeypatch):
    """`RowSweep` moves every data set on the model's graph."""
    monkeypatch.setattr(_row_sweep, "cells_for", lambda *_: None)
