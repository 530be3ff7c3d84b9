"""Comparing two models, and choosing among several."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.penalties import loss_for
from pymc_acss._anchors.perturb import maximum_likelihood
from pymc_acss._arguments import check_between
from pymc_acss._base import Array, Concern, warn
from pymc_acss._copies.copies import Copies, Ranked
from pymc_acss._copies.options import read_options
from pymc_acss._copies.routes import acss_copies, estimate_anchor
from pymc_acss._copies.samplers import numerics
from pymc_acss._inference.check import check_anchor, excluded_names, named_statistics
from pymc_acss._inference.same_data import entries_in, read_on_same_data
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._report.assemble import result_of
from pymc_acss._report.check import CheckResult
from pymc_acss._report.result import AcssResult
from pymc_acss._report.tabled import Tabled
from pymc_acss.stats._fit import Sample
from pymc_acss.stats._statistic import Statistic


def _highest_logp(objective: PenalisedLoss, x: Array) -> Array:
    """At a boundary the last iterate is as good as the supremum."""
    return objective.likelihood.logp(objective.embed(maximum_likelihood(objective, x).theta), x)


def _ratio_concerns(
    copies: Copies, rival: ModelWithData, statistic: Statistic, ranked: Ranked
) -> list[Concern]:
    concerns, variables = [], (copies.model_data.null_model.variables, rival.null_model.variables)
    values = ranked.raw[0]
    if len({sum(v.discrete for v in each) > 0 for each in variables}) > 1:
        concerns.append(
            Concern(
                "meaningless ratio",
                "One model is discrete and the other continuous, so the ratio sets a probability "
                "against a density, and its size means nothing. Compare models of one kind.",
            )
        )
    if impossible := np.isneginf(values[1:]).sum():
        concerns.append(
            Concern(
                "meaningless ratio",
                f"The alternative cannot produce {impossible} of the {len(values) - 1} copies, and "
                "each of those counts against the null. So a small p may only show that the null's "
                "support is too wide. Compare models with one support.",
            )
        )
    elif ranked.fixed[0]:
        concerns.append(
            Concern(
                "meaningless ratio",
                "The likelihood ratio hardly varies among the copies, so this p says nothing. The two "
                "likelihoods may be the same, and differ only in their priors or parameters.",
            )
        )
    return concerns


def compare(null: Any, alternative: Any, data: Any = None, **options: Any) -> AcssResult:
    """Test one model with the likelihood ratio against another, nested or not.

    The statistic is twice the log of the ratio of the maximised likelihoods. Both models are
    refitted to each copy, so no chi-squared law is assumed and a boundary does no harm.

    Args:
        null: The model under test.
        alternative: The model to have power against, for the same data.
        data: The data, as for `test`.
        **options: The keyword options of `test`, which apply to `null`.
    """
    settings = read_options(**options)
    model_data, rival = read_on_same_data([null, alternative], data)
    entries = entries_in(model_data.null_model.variables, rival.null_model.variables)
    with numerics():
        small, large = (
            loss_for(model_data.null_model, settings.penalty),
            loss_for(rival.null_model, "auto"),
        )

    def ratio(sample: Sample) -> Array:
        with numerics():
            gain = _highest_logp(large, sample._x[:, entries]) - _highest_logp(small, sample._x)
        # Fits that end on the same boundary differ by rounding alone, and must tie.
        return np.where(np.isnan(gain), -np.inf, np.where(np.abs(gain) < 1e-3, 0.0, 2 * gain))

    statistic = Statistic(ratio, "2 log likelihood ratio")
    copies = acss_copies(model_data, settings, [statistic])
    return result_of(copies, statistic, "greater", partial(_ratio_concerns, copies, rival))


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Tabled):
    """The result of `select`.

    Attributes:
        selected: The name, or the position in the list, of the first model that was tested and
            not rejected. None if there is none.
        model: That model, or None.
        table: A row for each model: its `pvalue`; `adjusted_pvalue`, the largest so far in the
            order; whether it is `rejected`; whether it had an estimate, `is_ssosp`; whether it was
            `tested`; and the statistic with the smallest p-value, `worst`.
        checks: The result of `check` for each model.
    """

    selected: Any
    model: Any
    table: pd.DataFrame
    checks: dict[Any, CheckResult]

    def _parts(self) -> tuple[str, pd.DataFrame, list[str]]:
        headline = "Every model is rejected" if self.model is None else f"Selected: {self.selected}"
        if untested := [str(key) for key, one in self.checks.items() if not one.tested]:
            headline = "No model is selected" if self.model is None else headline
            headline += f" (not tested, and so passed over: {', '.join(untested)})"
        notes = [f"Warning, {key}: {w}" for key, one in self.checks.items() for w in one.warnings]
        notes += [f"{key}: {f.advice}" for key, one in self.checks.items() for f in one._findings]
        return headline, self.table, notes


def select(
    models: Mapping[Any, Any] | Sequence[Any],
    data: Any = None,
    *,
    alpha: float = 0.05,
    statistics: Any = None,
    exclude: str | Iterable[str] = (),
    **options: Any,
) -> Selection:
    """Check each model, and pick the first that was tested and not rejected.

    If one of the models is true, the chance of passing over it is about `alpha` at most.

    Args:
        models: Models of the same data, simplest first: a list, or a mapping from names.
        data: The data, as for `test`.
        alpha: The level of each check.
        statistics: As for `check`.
        exclude: As for `check`.
        **options: The keyword options of `test`.
    """
    settings = read_options(**options)
    check_between("alpha", alpha, 0, 1)
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise TypeError("models must be a list or a mapping that holds at least one model.")
    settings.require_level(alpha, "alpha")
    named = dict(models) if isinstance(models, Mapping) else dict(enumerate(models))
    chosen = named_statistics(statistics, settings.vectorized)
    excluded = excluded_names(exclude, chosen)
    checks = {
        key: check_anchor(
            estimate_anchor(model_data, settings.falling_back()), chosen, excluded, settings
        )
        for key, model_data in zip(named, read_on_same_data(named.values(), data), strict=True)
    }
    for key, result in checks.items():
        for message in result.warnings:
            warn(f"Model {key!r}: {message}")
    table = pd.DataFrame({"pvalue": [one.pvalue for one in checks.values()]}, index=list(named))
    tested = np.array([one.tested for one in checks.values()])
    table["adjusted_pvalue"] = table["pvalue"].where(tested).cummax().fillna(1.0)
    table["rejected"] = table["adjusted_pvalue"] <= alpha
    table["is_ssosp"] = [one.estimate.is_ssosp for one in checks.values()]
    table["worst"], table["tested"] = [one._worst for one in checks.values()], tested
    kept = list(compress(named, tested & ~table["rejected"].to_numpy()))
    return Selection(kept[0] if kept else None, named[kept[0]] if kept else None, table, checks)
