"""The p-values do not depend on where the runs take place."""

import os
import time

import numpy as np
import pandas as pd

from tests.families import FAMILIES
from tests.study.counts import study


def test_local_processes_give_the_same_pvalues_even_for_a_custom_law():
    family = FAMILIES["CustomDist with draws"]
    model = family.model(family.draw(np.random.default_rng(0)))
    one = study(model=model, runs=4, cores=1).pvalues
    two = study(model=model, runs=4, cores=2).pvalues
    pd.testing.assert_frame_equal(one, two)


def test_a_cluster_that_loses_a_worker_gives_the_same_pvalues(tmp_path):
    from distributed import Client, LocalCluster

    parent = os.getpid()
    marker = str(tmp_path / "lost")

    def generate(rng):
        with open(f"{marker}-{time.time_ns()}", "w") as file:
            file.write(str(os.getpid()))
        if os.getpid() != parent and len(os.listdir(os.path.dirname(marker))) > 8:
            try:
                os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
            except FileExistsError:
                pass
            else:
                os._exit(1)
        return rng.poisson(3, 20)

    options = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        result = study(generate=generate, client=client)
    assert os.path.exists(marker)
    pd.testing.assert_frame_equal(result.pvalues, study(generate=generate).pvalues)
