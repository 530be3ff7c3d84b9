"""A folder resumes its own study, and no other."""

import json

import numpy as np
import pandas as pd
import pytest

from pymc_acss._study.runs import Study
from tests.helpers import poisson_model
from tests.study.counts import COUNTS, study


def test_a_study_resumes_and_redoes_only_what_is_not_whole(tmp_path, monkeypatch):
    uninterrupted = study().pvalues
    run = Study.run
    done = []
    stop = [7]

    def counted(self, number):
        if number in stop:
            raise KeyboardInterrupt
        done.append(number)
        return run(self, number)

    monkeypatch.setattr(Study, "run", counted)
    with pytest.raises(KeyboardInterrupt):
        study(store=tmp_path)
    half = tmp_path / "run-000002.json"
    altered = tmp_path / "run-000004.json"
    half.write_text(half.read_text()[:20])
    altered.write_text(json.dumps({**json.loads(altered.read_text()), "pvalues": {"acss": 0.123}}))
    done.clear()
    stop.clear()
    pd.testing.assert_frame_equal(study(store=tmp_path, random_seed=None).pvalues, uninterrupted)
    assert done == [2, 4, 7, 8, 9, 10, 11]


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"T": np.min}, "statistic"),
        ({"random_seed": 2}, "random_seed"),
        ({"copies": 39}, "options"),
        ({"truth": {"rate": 9}}, "truth"),
        ({"methods": ("acss", "css")}, "methods"),
        ({"model": poisson_model(COUNTS[:10])}, "model"),
    ],
)
def test_a_store_from_another_study_is_refused(tmp_path, change, part):
    study(store=tmp_path, runs=1)
    with pytest.raises(ValueError, match=f"different study.*'{part}'"):
        study(store=tmp_path, **change)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("notes.txt", "mine", "holds other files"),
        ("study.json", "{", "damaged"),
        ("study.json", "[]", "not a pymc-acss study"),
        ("study.json", '{"format": "pymc-acss study", "format_version": 2}', "newer release"),
    ],
)
def test_a_foreign_store_is_refused_and_left_alone(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        study(store=tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]
