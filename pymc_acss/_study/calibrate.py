"""The size and power of a test, by simulation."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_acss._anchors.penalties import PenaltyOption
from pymc_acss._arguments import check_choice, check_count
from pymc_acss._base import Rng, Seed
from pymc_acss._copies.options import OPTION_NAMES, explains_unknown_options, read_options
from pymc_acss._copies.samplers import progress
from pymc_acss._model.as_fitted import as_fitted
from pymc_acss._study import old_folders
from pymc_acss._study.identity import has_changed_method, identity
from pymc_acss._study.result import Calibration
from pymc_acss._study.runs import METHODS, Record, Study
from pymc_acss._study.store import Store
from pymc_acss._study.workers import locally, on_cluster
from pymc_acss.steps._pymc import StepOption


@explains_unknown_options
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
    adjust: bool | None = None,
    copies: int = 999,
    alternative: str = "greater",
    vectorized: bool = False,
    sampler: str = "auto",
    step: StepOption = None,
    steps: int | None = None,
    noise: float | None = None,
    sigma: float | None = None,
    penalty: PenaltyOption = "auto",
    cores: int | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Calibration:
    """Run tests on many simulated data sets, to see their size or their power.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
        The null model.
    T : callable or str
        The statistic, as for `test`.
    truth : mapping or "prior", optional
        The parameters' values by name, on the user's scale. The data come from the model at
        these, or at the fitted values if neither `truth` nor `generate` is given. With "prior",
        each run draws them from the prior, and they serve as its posterior draw.
    generate : callable, optional
        A function from a `numpy.random.Generator` to a data set, to use instead. If it returns a
        mapping, that may also hold values for the model's `pm.Data`, which apply to that run
        alone and reach T beside the data.
    runs : int, default 500
        The number of data sets. Every method sees the same ones.
    methods : sequence or mapping, default ("acss",)
        Any of "acss", "posterior" (the test with `idata`), "bootstrap", "css", "oracle" (copies
        from `truth`), and functions from a data set to a p-value. A mapping gives them other
        names, and in it a dict of options stands for aCSS with those options.
    client : dask.distributed.Client, optional
        A cluster to run on, in place of local processes.
    store : str or path, optional
        A folder that keeps finished runs, and from which the same study resumes.
    data : array-like or mapping, optional
        As for `test`: the data to fit, or to mark variables as observed.
    posterior : callable, optional
        For the method "posterior": a function from a data set and a `numpy.random.Generator` to
        draws, in any form that `idata` takes. None runs a short chain of the steps that
        `pm.sample` uses, compiled once.
    adjust, copies, alternative, vectorized, sampler, step, steps, noise, sigma, penalty
        As for `test`.
    cores : int, optional
        The number of processes. None uses all cores, unless the study proves to be short. The
        result does not depend on it.
    progressbar : bool, default True
        Whether to show progress.
    random_seed : int or numpy.random.Generator, optional
        With None, a study in `store` resumes with the seed that it began with.

    Returns
    -------
    Calibration
        The p-value of each method in each run.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> with pm.Model() as model:
    ...     y = pm.Poisson("y", pm.Exponential("rate", 1), observed=[2, 4, 1, 3, 5, 2, 3, 4])
    >>> options = {"runs": 5, "copies": 39, "random_seed": 1, "cores": 1, "progressbar": False}

    The size: the data come from the model.

    >>> size = pm_acss.calibrate(model, np.max, truth={"rate": 3}, **options)
    >>> size.pvalues.shape
    (5, 1)

    The power: the first count is far too large.

    >>> def spiked(rng):
    ...     return rng.poisson([40, 3, 3, 3, 3, 3, 3, 3])
    >>> power = pm_acss.calibrate(model, np.max, generate=spiked, **options)
    >>> power.rejection_rate(0.05).to_dict()
    {'acss': 1.0}
    """
    arguments = locals()
    given = {name: arguments[name] for name in OPTION_NAMES}
    options = read_options(**given)
    named = {name: _read_method(method, given) for name, method in _by_name(methods).items()}
    check_count("runs", runs)
    _check_source(truth, generate)
    _check_needs_of_methods(named, truth, generate, posterior)
    if client is not None and not hasattr(client, "nthreads"):
        raise TypeError(f"client must be a dask.distributed.Client, not {client!r}.")

    folder = None if store is None else Store(store)
    if random_seed is None and folder is not None and folder.seed is not None:
        options = replace(options, seed=folder.seed)
    adapter = as_fitted(model, data)
    study = Study(
        adapter.model, data, T, truth, generate, named, options, posterior, adapter.draw_format
    )
    finished: dict[int, Record] = {}
    if folder is None:
        study.prepare()
    else:
        study, finished = _resume(study, folder, runs)
    records = _run_the_rest(study, runs, finished, folder, client)

    pvalues = pd.DataFrame([record["pvalues"] for record in records], columns=list(named))
    is_ssosp = np.array([record["is_ssosp"] for record in records], dtype=float)  # None is NaN
    return Calibration(pvalues.rename_axis("run"), no_ssosp=float(1 - is_ssosp.mean()))


def _by_name(methods: Any) -> dict[str, Any]:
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
    return named


def _read_method(method: Any, options: Mapping[str, Any]) -> Any:
    """A method as a `Study` holds it: aCSS becomes its `Options`, and any other stays as it is."""
    if isinstance(method, Mapping) or method == "acss":
        own = method if isinstance(method, Mapping) else {}
        return read_options(**{**options, **own, "random_seed": 0})  # each run sets its own seed
    if not callable(method):
        check_choice("Each of methods, unless it is a function,", method, METHODS)
    return method


def _check_source(truth: Any, generate: Any) -> None:
    if generate is not None and not callable(generate):
        raise TypeError("generate must be a function from a numpy Generator to a data set.")
    from_prior = isinstance(truth, str) and truth == "prior"
    if not (from_prior or isinstance(truth, Mapping | None)):
        raise TypeError('truth must map the parameters\' names to their values, or be "prior".')
    if from_prior and generate is not None:
        raise ValueError('truth="prior" draws the data too. Leave out generate.')


def _check_needs_of_methods(
    methods: Mapping[str, Any], truth: Any, generate: Any, posterior: Any
) -> None:
    if posterior is not None and not callable(posterior):
        raise TypeError("posterior must be a function from a data set and a Generator to draws.")
    if posterior is not None and "posterior" not in methods.values():
        raise ValueError('posterior is for the method "posterior". Add that to methods.')
    if generate is not None and truth is None and "oracle" in methods.values():
        raise ValueError('The method "oracle" draws from the true parameters. Pass truth as well.')


def _resume(study: Study, folder: Store, runs: int) -> tuple[Study, dict[int, Record]]:
    """The prepared study and its finished runs. A folder that holds another study is refused."""
    if old_folders.is_from_first_release(folder):
        study = old_folders.claim(study, folder)
    else:
        study = old_folders.with_stored_statistic(study, folder)
        folder.claim(study.options.seed, identity(study))
    finished = folder.finished(runs)
    if has_changed_method(study, finished):
        raise folder.different(["methods"])
    return study, finished


def _run_the_rest(
    study: Study, runs: int, finished: Mapping[int, Record], folder: Store | None, client: Any
) -> list[Record]:
    """The records of all runs, in order. Each new one is stored as it arrives."""
    records = dict(finished)
    left = [run for run in range(runs) if run not in records]
    if client is None:
        arriving = locally(study, left, study.options.cores)
    else:
        arriving = on_cluster(study, left, client)
    with progress(study.options.progressbar, "Calibrating", runs) as advance, closing(arriving):
        advance(len(records))
        for record in arriving:
            records[record["run"]] = record
            if folder is not None:
                folder.add(record)
            advance(1)
    return [records[run] for run in range(runs)]
