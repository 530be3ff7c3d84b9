"""A battery of statistics on one set of copies, with one p-value for all."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_acss._adapters.adapter import Adapter
from pymc_acss._anchors.choice import AllDraws
from pymc_acss._anchors.fitted import fit_of
from pymc_acss._anchors.forward import forward_if_large
from pymc_acss._anchors.penalties import PenaltyOption
from pymc_acss._base import Seed, warn
from pymc_acss._causes.explain import explain, finding_of, views_of
from pymc_acss._copies.copies import copies_of
from pymc_acss._copies.options import explains_unknown_options, options_in
from pymc_acss._copies.routes import all_draws, condition, read_model
from pymc_acss._copies.samplers import numerics
from pymc_acss._impact.assess import assess
from pymc_acss._impact.quantities import read_names
from pymc_acss._inference.ranking import Ranking, rank
from pymc_acss._model.as_fitted import as_fitted
from pymc_acss._report.assemble import chains_of
from pymc_acss._report.check import CheckResult
from pymc_acss._variables.context import read_context
from pymc_acss.stats import _claims
from pymc_acss.stats._battery import Choice
from pymc_acss.steps._pymc import StepOption

_ALL_FIXED = (
    "Conditioning on the estimate has fixed every statistic, so nothing was tested. "
    "Choose statistics that the model's parameters do not fit."
)


@explains_unknown_options
def check(
    model: Any,
    data: Any = None,
    statistics: Any = None,
    *,
    exclude: str | Iterable[str] = (),
    idata: Any = None,
    redraw: Any = None,
    covariates: Any = None,
    time: str | None = None,
    space: Sequence[str] | None = None,
    var_names: Any = None,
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
) -> CheckResult:
    """Test the fit with several statistics at once, and say what is wrong.

    It conditions on one posterior draw, or without one on a perturbed estimate, and makes copies
    of the data that are exchangeable with them if the model is true. Each statistic ranks the data
    among the copies. The p-value is the rank of the data's smallest such p-value among the copies'.

    Parameters
    ----------
    model, data
        As for `test`.
    statistics : list or mapping, optional
        Statistics as for `test`, or a mapping from names to them. None picks built-in ones from
        the form of the model. Those of `covariates`, dates and places run in either case.
    exclude : str or list of str
        What to leave out of that choice: any name that the table shows, such as "omitted(age)", or
        a kind, such as "autocorrelation", for all of its rows.
    idata : ArviZ container, path, Dataset or mapping, optional
        The model's posterior, as for `test`.
    redraw : str or list of str, optional
        As for `test`, but with `idata`, None redraws the latent variables that stand for a
        population, such as group effects. Each then gets statistics of its own.
    covariates : DataFrame or mapping, optional
        A pandas or polars frame, or a mapping of columns, with a row for each observation. Its
        columns name the model's own covariates, and the others are tested as omitted ones. Those
        that were made from the response are left out. Its rows are aligned by its index where the
        model has one, and else by position.
    time : str, optional
        The name of a column of `covariates`, or of a dim, that orders the rows. `autocorrelation`
        then follows it, within each group. With None, each column or coordinate of dates gets a
        statistic of its own.
    space : pair of str, optional
        The names of two columns that place the rows. None takes lon and lat, longitude and
        latitude, or easting and northing, in any letter case.
    var_names : str or list of str, optional
        The rows of `impact`: parameters or Deterministics. None takes the top-level parameters
        that move the mean.
    copies : int
        The number of copies. The least possible p-value is 1 / (copies + 1), or twice that if
        the test is two-sided.
    cores : int, optional
        The number of threads. None uses up to four. The result does not depend on it.
    random_seed : int or numpy.random.Generator, optional
        The source of all of the check's random numbers.
    penalty
        As for `test`. Where "auto" finds no estimate, a check goes on with the weak penalty.
    adjust, alternative, vectorized, sampler, step, steps, noise, sigma, progressbar
        As for `test`.

    Returns
    -------
    CheckResult
        One p-value, a table of the statistics, the findings, and their impact.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> counts = np.random.default_rng(0).negative_binomial(3, 0.2, size=100)
    >>> with pm.Model() as model:
    ...     y = pm.Poisson("y", pm.Exponential("rate", 0.1), observed=counts)
    >>> result = pm_acss.check(model, copies=99, progressbar=False, random_seed=1)
    >>> result.pvalue
    0.01
    >>> result.findings["cause"][0]
    'overdispersion'
    """
    options = options_in(locals()).falling_back()
    choice = Choice.read(statistics, exclude, vectorized)

    adapter = as_fitted(model, data, idata)
    context = read_context(adapter, not choice.given, covariates, time, space)
    names = read_names(adapter.model, var_names)
    read = read_model(adapter, data, idata, redraw, options, usual_redraw="default")
    anchor = condition(read, options)
    # A user's statistic may turn on the estimate more sharply than a regression can follow.
    if options.leaves_the_pin_open and not choice.given:
        with numerics(anchor.model_data.names):
            anchor = forward_if_large(anchor, options.seed)
    fit = fit_of(anchor, options.seed, context)
    with numerics(anchor.model_data.names):
        (battery,) = choice.batteries([fit])
    # Most copies are made only as `rank` reads them.
    drawn = copies_of(anchor, options, try_first=choice.given, fit=fit, keep=False)
    ranking = rank(drawn, battery, alternative)
    result = explained(ranking, adapter, choice, all_draws(read), names)

    for message in result.warnings:
        warn(message)
    return result


def explained(
    ranking: Ranking,
    adapter: Adapter,
    choice: Choice,
    draws: AllDraws | None = None,
    names: tuple[str, ...] | None = None,
) -> CheckResult:
    """The result of a check, with its findings and panels. Its warnings are not yet raised."""
    copies = ranking.copies
    anchor = copies.anchor
    evidence = replace(ranking.evidence, adapter=adapter)
    with numerics():
        leads = explain(evidence, anchor.conflict, ranking.pvalue)
        views = views_of(leads, evidence, ranking.recorder)
        table = ranking.table()
    impact = assess(leads, evidence, anchor.estimate, adapter, draws, names)

    raw, values, fixed = ranking.evaluated
    concerns = copies.concerns_at(ranking.pvalue)
    warnings = [concern.text for concern in concerns if not concern.is_note]
    notes = [concern.text for concern in concerns if concern.is_note]
    if fixed.all():
        warnings.append(_ALL_FIXED)
    ran = [tested.statistic for tested in evidence.tested]
    leading = int(np.nan_to_num(ranking.pvalues, nan=np.inf).argmin())
    chains = chains_of(copies, ranking.battery[leading], raw[leading], None)
    adjusted = pd.DataFrame(values[:, 1:].T, columns=table.index)
    return CheckResult(
        pvalue=ranking.pvalue,
        table=table,
        null_distributions=pd.DataFrame(raw[:, 1:].T, columns=table.index),
        estimate=copies.estimate,
        diagnostics=replace(copies.diagnostics, _chains=chains),
        null=anchor.null,
        warnings=tuple(warnings),
        adjusted_null_distributions=adjusted if anchor.adjusts else None,
        _method=anchor.method,
        _conflict=anchor.conflict,
        _findings=tuple(finding_of(lead, evidence) for lead in leads),
        _impact=impact,
        _views=views,
        _looked_for=_claims.looked_for(ran, adapter),
        _not_looked_for=_claims.not_looked_for(ran, evidence.designs, choice),
        _left_out=tuple(evidence.designs.left_out.items()),
        _notes=(*_claims.notes(ranking.battery), *notes),
    )
