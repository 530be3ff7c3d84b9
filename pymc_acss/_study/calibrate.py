"""The size and power of a test, by simulation."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_acss._adapters import adapt
from pymc_acss._arguments import check_choice, check_count
from pymc_acss._base import Rng
from pymc_acss._copies.options import read_options
from pymc_acss._copies.samplers import progress
from pymc_acss._study.identity import as_first_stored, changed_methods, identity
from pymc_acss._study.result import Calibration
from pymc_acss._study.runs import METHODS, Study
from pymc_acss._study.store import Store
from pymc_acss._study.workers import locally, on_cluster


def _named_methods(methods: Any, options: dict[str, Any]) -> dict[str, Any]:
    if isinstance(methods, Mapping):
        named = {str(name): method for name, method in methods.items()}
    else:
        listed = [methods] if isinstance(methods, str) or callable(methods) else list(methods)
        names = [m if isinstance(m, str) else getattr(m, "__name__", "method") for m in listed]
        named = dict(zip(names, listed, strict=True))
        if len(named) < len(listed):
            raise ValueError("methods has two of one name. Pass a mapping from names to methods.")
    if not named:
        raise ValueError('methods is empty. Pass at least one, such as "acss".')
    for name, method in named.items():
        if isinstance(method, Mapping) or method == "acss":
            extra = {} if method == "acss" else method
            named[name] = read_options(**{**options, **extra, "random_seed": 0})
        elif not callable(method):
            check_choice("Each of methods, unless it is a function,", method, METHODS)
    return named


def calibrate(
    model: Any,
    T: Any,
    *,
    truth: Mapping[str, Any] | str | None = None,
    generate: Callable[[Rng], Any] | None = None,
    runs: int = 500,
    methods: Sequence[Any] | Mapping[str, Any] = ("acss",),
    client: Any = None,
    store: str | os.PathLike[str] | None = None,
    data: Any = None,
    posterior: Callable[[Any, Rng], Any] | None = None,
    **options: Any,
) -> Calibration:
    """Run tests on many simulated data sets, to see their size or their power.

    Args:
        model: The null model.
        T: The statistic, as for `test`.
        truth: The parameters' values by name, on the user's scale. The data come from the model
            at these, or at the fitted values if neither `truth` nor `generate` is given. With
            "prior", each run draws them from the prior, and they serve as its posterior draw.
        generate: A function from a `numpy.random.Generator` to a data set, to use instead. If
            it returns a mapping, that may also hold values for the model's `pm.Data`, which apply
            to that run alone and reach T beside the data.
        runs: The number of data sets. Every method sees the same ones.
        methods: Any of "acss", "posterior" (the test with `idata`), "bootstrap", "css", "oracle"
            (copies from `truth`), and functions from a data set to a p-value. A mapping gives them
            other names, and in it a dict of options stands for aCSS with those options.
        client: A `dask.distributed.Client` to run on, in place of local processes.
        store: A folder that keeps finished runs, and from which the same study resumes.
        data: As for `test`: the data to fit, or to mark variables as observed.
        posterior: For the method "posterior": a function from a data set and a
            `numpy.random.Generator` to draws, in any form that `idata` takes. None runs a short
            chain of the steps that `pm.sample` uses, compiled once.
        **options: The keyword options of `test`. Here `cores` counts processes, all by default.
    """
    settings, named = read_options(**options), _named_methods(methods, options)
    check_count("runs", runs)
    if generate is not None and not callable(generate):
        raise TypeError("generate must be a function from a numpy Generator to a data set.")
    if not (isinstance(truth, Mapping | None) or (isinstance(truth, str) and truth == "prior")):
        raise TypeError('truth must map the parameters\' names to their values, or be "prior".')
    if truth == "prior" and generate is not None:
        raise ValueError('truth="prior" draws the data too. Leave out generate.')
    if posterior is not None and not callable(posterior):
        raise TypeError("posterior must be a function from a data set and a Generator to draws.")
    if posterior is not None and "posterior" not in named.values():
        raise ValueError('posterior is for the method "posterior". Add that to methods.')
    if generate is not None and truth is None and "oracle" in named.values():
        raise ValueError('The method "oracle" draws from the true parameters. Pass truth as well.')
    if client is not None and not hasattr(client, "nthreads"):
        raise TypeError(f"client must be a dask.distributed.Client, not {client!r}.")
    folder = None if store is None else Store(store)
    if folder is not None and folder.seed is not None and options.get("random_seed") is None:
        settings = replace(settings, seed=folder.seed)
    adapter = adapt(model)
    study = Study(
        adapter.model, data, T, truth, generate, named, settings, posterior, adapter.draw_format
    )
    if folder is not None and folder.lacks_settings:
        study = as_first_stored(study)
    study.prepare()
    records = {}
    if folder is not None:
        folder.claim(settings.seed, identity(study))
        records = folder.finished(runs)
        if changed_methods(study, records):
            raise folder.different(["methods"])
    left = [run for run in range(runs) if run not in records]
    finished = (
        locally(study, left, settings.cores) if client is None else on_cluster(study, left, client)
    )
    with progress(settings.progressbar, "Calibrating", runs) as advance, closing(finished):
        advance(len(records))
        for record in finished:
            records[record["run"]] = record
            if folder is not None:
                folder.add(record)
            advance(1)
    ordered = [records[run] for run in range(runs)]
    pvalues = pd.DataFrame([record["pvalues"] for record in ordered], columns=list(named))
    found = np.array([record["is_ssosp"] for record in ordered], dtype=float)
    return Calibration(pvalues.rename_axis("run"), float(1 - found.mean()))
