"""The model as it was when it was sampled, though `pm.set_data` has changed it since.

A posterior stores its data, but PyMC 6 writes the data of predictions over them when it extends
`idata`. So where the model and the stored data differ, the density of the draws decides.
"""

import copy
from collections.abc import Collection, Iterable
from enum import IntEnum, auto
from typing import Any

import numpy as np
import pymc as pm

from pymc_acss._adapters import adapt
from pymc_acss._adapters.adapter import Adapter, Draws
from pymc_acss._base import Array, Concern, Tensor, quoted
from pymc_acss._compat import arviz_container
from pymc_acss._guards import posterior as checks
from pymc_acss._guards.set_data import MISMATCHED, containers_of, is_given, restoring_advice
from pymc_acss._model.restored import DATA_GROUPS, has_changed, restored, stored_values
from pymc_acss._variables.posterior import Posterior, read_posterior
from pymc_acss._variables.recovery import own_draws
from pymc_acss._variables.sources import read_sources
from pymc_acss._variables.tensors import shared_data, uncast

_PREDICTIVE_GROUPS = ("posterior_predictive", "prior")


class _Agreement(IntEnum):
    """Between a posterior's draws and a model with data, from the worst to the best."""

    RULED_OUT = auto()
    DOUBTED = auto()
    UNKNOWN = auto()
    SHOWN = auto()


def as_fitted(model: Any, data: Any, idata: Any = None) -> Adapter:
    """An adapter whose posterior is `idata` or the one held, and whose model has its data."""
    adapter = adapt(model)
    if idata is not None:
        adapter = _with(adapter, posterior=idata)
    model = adapter.model
    if adapter.posterior is None or not model.data_vars:
        return adapter
    posterior = read_posterior(adapter.posterior)
    stored = stored_values(model, posterior.groups)
    changed = {tensor: values for tensor, values in stored.items() if has_changed(tensor, values)}
    names = _names_that_matter(model, changed, stored.keys() - changed.keys(), data)
    if not names:
        return adapter

    try:
        fitted = restored(model, changed, posterior.groups)
    except MISMATCHED as error:
        raise _not_recovered(model, names) from error
    agreement = _agreement(fitted, None, posterior)
    is_rewritten = _written_with_predictions(posterior)
    if agreement < _Agreement.SHOWN or is_rewritten:
        present = _agreement(model, data, posterior)
        if agreement < present == _Agreement.SHOWN:
            return _with(adapter, posterior=_without_data(posterior))
        if agreement == _Agreement.RULED_OUT or (is_rewritten and agreement <= present):
            raise _not_recovered(model, names)
    _refuse_new_data(fitted, data, names)
    return _with(adapter, model=fitted, concerns=(*adapter.concerns, _note(fitted, names)))


def _with(adapter: Adapter, **answers: Any) -> Adapter:
    other = copy.copy(adapter)
    vars(other).update(answers)
    return other


def _names_that_matter(
    model: pm.Model, changed: Iterable[Tensor], unchanged: Collection[Tensor], data: Any
) -> list[str]:
    """Of the changed containers, but for placeholders of `data` and those that no density uses."""
    used = set(containers_of(model))
    names = []
    for tensor in changed:
        observers = [rv for rv in model.observed_RVs if uncast(model.rvs_to_values[rv]) is tensor]
        is_placeholder = bool(observers) and all(is_given(rv, data) for rv in observers)
        if is_placeholder:
            continue
        # A response may be made from several containers, such as its values and their scale.
        containers = [container for container in shared_data([tensor]) if container in used]
        suspects = [container for container in containers if container not in unchanged]
        names += [container.name for container in suspects or containers]
    return list(dict.fromkeys(names))


def _agreement(model: pm.Model, data: Any, posterior: Posterior) -> _Agreement:
    def evenly_spaced(count: int) -> tuple[Array, Draws]:
        places = np.unique(np.linspace(0, posterior.count - 1, count).astype(int))
        return places, own_draws(model, posterior, places, needed=())

    try:
        with np.errstate(all="ignore"):
            observed = checks.observed_values(model, read_sources(model, data, needed=False))
            concerns = checks.density_concerns(model, observed, posterior, evenly_spaced)
    except MISMATCHED:
        return _Agreement.RULED_OUT
    if not concerns:
        return _Agreement.SHOWN
    is_unknown = all(concern.is_note for concern in concerns)
    return _Agreement.UNKNOWN if is_unknown else _Agreement.DOUBTED


def _written_with_predictions(posterior: Posterior) -> bool:
    """Whether the stored data are younger than some predictive draws, and so came with those."""
    times = {name: group.attrs.get("created_at", "") for name, group in posterior.groups.items()}
    data = [times[name] for name in DATA_GROUPS if times.get(name)]
    predictions = [times[name] for name in _PREDICTIVE_GROUPS if times.get(name)]
    return bool(data and predictions) and max(data) >= min(predictions)


def _without_data(posterior: Posterior) -> Any:
    groups = posterior.groups
    return arviz_container({name: groups[name] for name in groups if name not in DATA_GROUPS})


def _not_recovered(model: pm.Model, names: list[str]) -> ValueError:
    return ValueError(
        f"idata stores other values of {quoted(names)} than the model holds, and cannot be shown "
        f"to be this model's posterior with either.{restoring_advice(model)} If predictions have "
        "overwritten the data in idata too, then pass its posterior group alone."
    )


def _refuse_new_data(fitted: pm.Model, data: Any, names: list[str]) -> None:
    """Such as held-out values, for the covariates that the model holds now."""
    try:
        read_sources(fitted, data, needed=False)
    except ValueError as error:
        raise ValueError(
            f"data do not suit the model as it was sampled, before pm.set_data changed "
            f"{quoted(names)}. A posterior can be checked only on its own data: leave out data, "
            "or sample again on these."
        ) from error


def _note(fitted: pm.Model, names: list[str]) -> Concern:
    sources = read_sources(fitted, None, needed=False).values()
    count = sum(source.values.size for source in sources)
    text = (
        f"Tested on the {count:,} values that the posterior was fitted to, as idata stores them. "
        f"The model now holds other values of {quoted(names)}, as after pm.set_data."
    )
    return Concern("fitted data", text, is_note=True)
