"""Tests to compare aCSS with: the parametric bootstrap, exact CSS, and an oracle."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_acss._anchors.anchor import Anchor
from pymc_acss._anchors.diagnose import no_ssosp_failure
from pymc_acss._anchors.estimate import Estimate
from pymc_acss._anchors.fitted import fit_of
from pymc_acss._anchors.penalties import PenaltyOption, loss_for
from pymc_acss._anchors.perturb import maximum_likelihood
from pymc_acss._anchors.ridge import weakly_penalised
from pymc_acss._arguments import stream
from pymc_acss._base import Array, Concern, Seed
from pymc_acss._copies.copies import Copies
from pymc_acss._copies.diagnostics import Diagnostics
from pymc_acss._copies.options import Options, explains_unknown_options, options_in
from pymc_acss._copies.samplers import numerics
from pymc_acss._guards import limits
from pymc_acss._inference.sufficient import exact_conditional
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._likelihood.pilot_at_start import PilotAtStart
from pymc_acss._model.for_estimate import ModelForEstimate
from pymc_acss._model.reading import read_for_estimate
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._report.assemble import result_of
from pymc_acss._report.result import AcssResult
from pymc_acss.stats._catalogue import as_statistic
from pymc_acss.steps._pymc import StepOption


def fitted(model_data: ModelWithData, options: Options) -> tuple[PilotAtStart, Estimate]:
    """The unperturbed estimate, or the last point on the way to a boundary."""
    with numerics():
        objective = loss_for(model_data.null_model, options.penalty)
        solution = maximum_likelihood(objective, model_data.x[None])
        if objective.falls_back and not solution.is_ssosp[0]:
            objective = weakly_penalised(objective, model_data.x) or objective
            solution = maximum_likelihood(objective, model_data.x[None])
    theta = solution.theta[0]
    failure = None if solution.is_ssosp[0] else no_ssosp_failure(objective, solution)
    estimate = Estimate(
        objective.point(theta),
        is_ssosp=failure is None,
        cause=None if failure is None else failure.text,
        _theta=objective.embed(theta),
        _failure=failure,
    )
    return objective.pilot, estimate


def _as_copies(
    drawn: Array,
    model_data: ModelWithData,
    pilot: Pilot,
    estimate: Estimate,
    seed: int,
    method: str,
) -> Copies:
    """Independent draws, of shape (copies, values), in the form that aCSS's copies have."""
    if isinstance(model_data.null_model, ModelForEstimate):
        null = model_data.null_model.null()
    else:
        null = "the model at the true parameters"
    anchor = Anchor(
        estimate,
        model_data,
        pilot,
        target=None,
        method=method,
        null=null,
        scores=np.asarray,  # never called, since there is no kernel
        adjusts=False,
    )
    diagnostics = Diagnostics("exact", "iid", steps=1, acceptance=1.0, likeness=np.nan)
    concerns = list(model_data.concerns)
    return Copies(anchor, fit_of(anchor, seed), drawn, seed, diagnostics, concerns=concerns)


def plug_in_copies(
    model_data: ModelWithData, options: Options, pilot: Pilot, estimate: Estimate, method: str
) -> Copies:
    """Plain draws from the model at one point: an estimate, or for an oracle the truth."""
    limits.check_copies_size(options.copies, len(model_data.x))
    with numerics():
        drawn = pilot.simulate(estimate._theta, options.copies, stream(options.seed, "plug-in"))
    return _as_copies(drawn, model_data, pilot, estimate, options.seed, method)


def bootstrap_copies(model_data: ModelWithData, options: Options) -> Copies:
    pilot, estimate = fitted(model_data, options)
    copies = plug_in_copies(model_data, options, pilot, estimate, "Parametric bootstrap")
    if estimate._failure is not None:
        detail = estimate._failure.detail
        text = f"The copies come from an estimate that has not converged: {detail}"
        copies.concerns.append(Concern("no estimate", text))
    return copies


def css_copies(model_data: ModelWithData, options: Options) -> Copies:
    limits.check_copies_size(options.copies, len(model_data.x))
    draw = exact_conditional(model_data.null_model.pilot)
    drawn = draw(model_data.x, options.copies, stream(options.seed, "css"))
    pilot, estimate = fitted(model_data, options)
    return _as_copies(drawn.astype(float), model_data, pilot, estimate, options.seed, "CSS")


def _baseline(
    make_copies: Callable[[ModelWithData, Options], Copies],
    model: Any,
    data: Any,
    T: Any,
    options: Options,
) -> AcssResult:
    statistic = as_statistic(T, options.vectorized)
    drawn = make_copies(read_for_estimate(model, data), options)
    return result_of(drawn, statistic, drawn.evaluated([statistic]), options.alternative)


@explains_unknown_options
def parametric_bootstrap(
    model: Any,
    data: Any,
    T: Any,
    *,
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
) -> AcssResult:
    """Compare T with its values on data drawn from the fitted model. It may not hold its level.

    A statistic that uses the fit sees the data's estimate: the copies are not refitted.

    Parameters
    ----------
    model, data, T, copies, alternative, vectorized, penalty, random_seed
        As for `test`.
    adjust, sampler, step, steps, noise, sigma, cores, progressbar
        These have no effect. They are accepted so that one set of options serves every test.

    Returns
    -------
    AcssResult

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> with pm.Model() as model:
    ...     y = pm.Poisson("y", pm.Exponential("rate", 1), observed=[0, 1, 0, 2, 1, 0, 1, 30])
    >>> pm_acss.parametric_bootstrap(model, None, max, copies=99, random_seed=1).pvalue
    0.01
    """
    options = options_in(locals())
    return _baseline(bootstrap_copies, model, data, T, options)


@explains_unknown_options
def css(
    model: Any,
    data: Any,
    T: Any,
    *,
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
) -> AcssResult:
    """Exact co-sufficient sampling: the copies share the data's sufficient statistic.

    It covers the Gaussian linear model, with known or unknown variance, and i.i.d. Bernoulli and
    Poisson samples.

    Parameters
    ----------
    model, data, T, copies, alternative, vectorized, penalty, random_seed
        As for `test`.
    adjust, sampler, step, steps, noise, sigma, cores, progressbar
        These have no effect. They are accepted so that one set of options serves every test.

    Returns
    -------
    AcssResult

    Raises
    ------
    UnsupportedModelError
        The model is not one that it covers.

    Examples
    --------
    Every copy of a Poisson sample has the data's total.

    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> with pm.Model() as model:
    ...     y = pm.Poisson("y", pm.Exponential("rate", 1), observed=[0, 1, 0, 2, 1, 0, 1, 30])
    >>> result = pm_acss.css(model, None, max, copies=99, random_seed=1)
    >>> result.pvalue
    0.01
    >>> set(result.copies.sum(axis=1).tolist())
    {35}
    """
    options = options_in(locals())
    return _baseline(css_copies, model, data, T, options)
