"""Resuming a study that an earlier release stored. No new study comes this way.

The first release penalised group effects by their prior, and its identity had no part for settings.
Several releases gave the built-in statistics randomised residuals.
"""

from dataclasses import replace
from functools import partial
from typing import Any

from pymc_acss._anchors.old_penalties import Stored
from pymc_acss._anchors.penalties import loss_for
from pymc_acss._base import warn
from pymc_acss._copies.options import Options
from pymc_acss._study.identity import SETTINGS, identity, identity_of_arguments
from pymc_acss._study.runs import Study
from pymc_acss._study.store import Store
from pymc_acss.stats._sample import Sample
from pymc_acss.stats._statistic import Statistic


def is_from_first_release(folder: Store) -> bool:
    return folder.identity is not None and SETTINGS not in folder.identity


def claim(asked: Study, folder: Store) -> Study:
    """Confirm that the folder holds this study. Returns it prepared, to run as it began."""
    study = _as_first_run(asked)
    study = with_stored_statistic(study, folder)
    # The folder knows the penalty by what it did, but under the name that the user gave.
    parts = identity(study) | identity_of_arguments(asked)
    del parts[SETTINGS]
    folder.claim(study.options.seed, parts)
    return study


def _as_first_run(study: Study) -> Study:
    if not study.source.is_regular:
        return study
    null_model = study.source.template.for_estimate.null_model

    def with_old_penalty(options: Any) -> Any:
        if not isinstance(options, Options) or options.penalty not in ("auto", "prior"):
            return options
        if not loss_for(null_model, options.penalty).falls_back:
            return options
        return replace(options, penalty=Stored.AUTO if options.penalty == "auto" else Stored.PRIOR)

    methods = {name: with_old_penalty(method) for name, method in study.methods.items()}
    options = with_old_penalty(study.options)
    if options is study.options and methods == study.methods:
        return study
    warn(
        "The stored runs penalised the effects by their prior, with its scale at the starting "
        "value, and new runs do the same to match. `test` does not: to study it, use a new folder."
    )
    return replace(study, methods=methods, options=options)


def with_stored_statistic(study: Study, folder: Store) -> Study:
    """The study prepared, and with randomised residuals if those made the folder's runs."""
    study.prepare()
    statistic = study.statistic
    if folder.identity is None or statistic._about is None:
        return study
    stored = folder.identity.get("statistic")
    if identity(study)["statistic"] == stored:
        return study
    old = replace(study, T=replace(statistic, function=partial(_randomised, statistic)))
    old.prepare()
    if identity(old)["statistic"] != stored:
        return study
    warn(
        f"The stored runs gave {statistic.name} randomised residuals, and new runs do the same to "
        "match. `test` averages them: to study it, use a new folder."
    )
    return old


def _randomised(statistic: Statistic, sample: Sample) -> Any:
    batch = sample._batch.at_point
    batch.averaged = None
    is_pearson = batch.fit.discrete.all() and not batch.fit.has_modes
    if batch.steps is not None and not is_pearson:
        batch.scores = batch.middles if batch.fit.discrete.any() else batch.normal
    return statistic.function(Sample(batch))
