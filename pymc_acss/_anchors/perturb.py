"""The anchor at a perturbed estimate: draw the noise w, solve for θ̂, and form p(x | θ̂).

The size of the noise is `noise` (c², with Σ = c² I(θ)) or `sigma` (with Σ = σ² I/d). With neither,
c² has its default, and the corrections in `bias` apply.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_acss._anchors.anchor import Anchor
from pymc_acss._anchors.bias import damping, default_noise, shrinkage
from pymc_acss._anchors.concerns import (
    local_optimum_concerns,
    noise_concerns,
    penalty_concerns,
    size_concerns,
    start_concerns,
)
from pymc_acss._anchors.diagnose import fallback_note, no_ssosp_failure, saturated_failure
from pymc_acss._anchors.estimate import Estimate, Failure
from pymc_acss._anchors.estimate_target import EstimateTarget
from pymc_acss._anchors.information import simulated_information
from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.newton import Solution, minimise
from pymc_acss._anchors.penalties import PenaltyOption, loss_for
from pymc_acss._anchors.ridge import weakly_penalised
from pymc_acss._arguments import check_estimator, entropy, stream
from pymc_acss._base import Array, Concern, Seed, warn, without_a_posterior
from pymc_acss._guards import limits
from pymc_acss._guards.exposure import refuse_outcome_exposure
from pymc_acss._guards.set_data import refuse_constant
from pymc_acss._linalg import unit_diagonal
from pymc_acss._model.reading import read_for_estimate
from pymc_acss._model.with_data import ModelWithData

# In standard errors from θ̂: the true θ is typically at the first, and nearly always within both.
_KINK_DISTANCES = np.array([1.0, 4.0])


def perturbed_mle(
    model: Any,
    data: Any = None,
    *,
    noise: float | None = None,
    sigma: float | None = None,
    penalty: PenaltyOption = "auto",
    random_seed: Seed = None,
) -> Estimate:
    """Minimise the negative log-likelihood, plus the penalty, plus a random linear term.

    `test` finds the same estimate from the same arguments and seed.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
        The model whose likelihood is fitted.
    data : array_like or mapping, optional
        As for `test`. By default, the model's own observed values.
    noise : float, optional
        c², the variance of the linear term as a multiple of the Fisher information. The default
        is min(d/n, 0.05, 0.3/√d), for d parameters and n rows.
    sigma : float, optional
        The paper's σ, in place of `noise`: the linear term has variance σ²/d in each entry, on
        PyMC's unconstrained scale.
    penalty : {"auto", "prior", "weak"}, callable or None, default "auto"
        As for `test`.
    random_seed : int or numpy.random.Generator, optional
        Fixes the linear term.

    Returns
    -------
    Estimate
        The point, and whether it is a strict second-order stationary point.

    Warns
    -----
    AcssWarning
        If it is not. The warning gives the cause.

    Examples
    --------
    The estimate of a Poisson rate is near the mean, and nearer with less noise.

    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> with pm.Model() as model:
    ...     y = pm.Poisson("y", pm.Exponential("rate", 1), observed=[2, 0, 3, 1, 7, 2, 1, 4])
    >>> estimate = pm_acss.perturbed_mle(model, random_seed=1)
    >>> estimate.is_ssosp, estimate.noise
    (True, 0.05)
    >>> quiet = pm_acss.perturbed_mle(model, noise=1e-8, random_seed=1)
    >>> round(float(quiet.point["rate"]), 2)
    2.5
    """
    check_estimator(noise, sigma, penalty)
    seed = entropy(random_seed)
    model_data = read_for_estimate(model, data)
    with np.errstate(all="ignore"), limits.within_memory(model_data.names):
        objective = loss_for(model_data.null_model, penalty)
        estimate = estimate_for(model_data, objective, noise, sigma, seed)
    if estimate.cause is not None:
        warn(estimate.cause)
    return estimate


@without_a_posterior()
def estimate_for(
    model_data: ModelWithData,
    objective: PenalisedLoss,
    noise: float | None,
    sigma: float | None,
    seed: int,
    falls_back: bool = False,
) -> Estimate:
    """The perturbed estimate. Where there is none, `falls_back` tries the weak penalty."""
    if objective.saturated:
        start = objective.pilot.starts[0]
        point = objective.point(start[objective.free])
        unsolved = Estimate(point=point, is_ssosp=False, noise=noise, sigma=sigma, _theta=start)
        return _with_failure(unsolved, saturated_failure(objective))
    first = _estimate(model_data, objective, noise, sigma, seed)
    failure = first._failure
    if failure is None or not (falls_back or objective.falls_back):
        return first
    ridged = weakly_penalised(objective, model_data.x)
    second = None if ridged is None else _estimate(model_data, ridged, noise, sigma, seed)
    if second is None or not second.is_ssosp:
        return _with_failure(first, replace(failure, suggests_weak_penalty=False))
    if objective.falls_back:  # the weak penalty was asked for, or is the model's default
        return second
    return replace(second, _note=fallback_note(failure))


@without_a_posterior()
def anchor_at_estimate(
    model_data: ModelWithData,
    objective: PenalisedLoss,
    estimate: Estimate,
    adjusts: bool,
    seed: int,
) -> Anchor:
    """If the estimate failed, the anchor has no target, and its first concern says why."""
    target = estimate._target
    # With no estimate there is no test, and the result says why. But a container may hold a dummy.
    if isinstance(target, EstimateTarget) or model_data.null_model.has_data_in_containers:
        refuse_constant(objective.pilot, model_data.bounds, model_data.x)
    concerns = [*model_data.concerns, *size_concerns(objective)]
    anchor = partial(
        Anchor,
        estimate=estimate,
        model_data=model_data,
        pilot=objective.pilot,
        method="aCSS",
        null=objective.null,
    )
    if not isinstance(target, EstimateTarget):
        concerns.insert(0, Concern("no estimate", str(estimate.cause)))
        return anchor(target=None, scores=np.asarray, adjusts=False, concerns=concerns)
    concerns += refuse_outcome_exposure(objective.pilot.likelihood, estimate._theta, model_data.x)
    if estimate._note:
        concerns.append(Concern("weak penalty", estimate._note))
    concerns += start_concerns(target, model_data.x)
    concerns += noise_concerns(target)
    concerns += penalty_concerns(target)
    return anchor(
        target=target,
        scores=target.whitened_gradient,
        adjusts=adjusts,
        concerns=concerns,
        concerns_if_rejected=partial(local_optimum_concerns, target, model_data.x, seed),
    )


def maximum_likelihood(objective: PenalisedLoss, x: Array) -> Solution:
    """The estimator with no noise, on each row of `x` (count, n)."""
    return minimise(objective, x, np.zeros((len(x), objective.size)))


def target_at(
    objective: PenalisedLoss,
    theta: Array,
    noise: float | None,
    sigma: float | None,
    seed: int,
    corrected: bool = False,
) -> EstimateTarget:
    """p(x | θ̂) at the free entries `theta` (d,), for one of `noise` and `sigma`.

    With `corrected`, it allows for the ways in which θ̂ is off when there are many parameters.
    """
    information, pool = simulated_information(objective, theta, seed)
    d = objective.size
    tilt = np.zeros(d)
    if noise is None:
        assert sigma is not None
        whitener = np.eye(d) * np.sqrt(d) / sigma
    else:
        unit, scale = unit_diagonal(information)
        root = np.linalg.cholesky(unit)
        scale = scale * np.sqrt(noise)
        if corrected:
            scale = scale * damping(objective, noise)
            tilt = root.T @ (scale * shrinkage(objective, theta, information))
        whitener = np.linalg.inv(root) / scale
    whole = objective.embed(theta)
    # The gradient of the loss is that of the penalty, less the score.
    score_map = np.zeros((len(whole), d))
    score_map[objective.free] = -whitener.T
    offset = whitener @ objective.penalty_expansion(theta)[0] + tilt
    return EstimateTarget(
        pilot=objective.pilot,
        whole_theta=whole,
        score_map=score_map,
        offset=offset,
        pool=pool,
        objective=objective,
        theta=theta,
        whitener=whitener,
        information=information,
        tilt=tilt,
    )


def _estimate(
    model_data: ModelWithData,
    objective: PenalisedLoss,
    noise: float | None,
    sigma: float | None,
    seed: int,
) -> Estimate:
    """One attempt, with the loss as it is."""
    by_default = noise is None and sigma is None
    if by_default:
        noise = default_noise(objective.size, objective.pilot.sample_size)
    solution = _solve(objective, model_data.x[None], noise, sigma, seed, by_default)
    theta = solution.theta[0]
    estimate = Estimate(
        point=objective.point(theta),
        is_ssosp=bool(solution.is_ssosp[0]),
        noise=noise,
        sigma=sigma,
        _theta=objective.embed(theta),
    )
    if not estimate.is_ssosp:
        return _with_failure(estimate, no_ssosp_failure(objective, solution))
    target = target_at(objective, theta, noise, sigma, seed, by_default)
    _refuse_kinks_nearby(model_data, target)
    return replace(estimate, _target=target, _model_data=model_data)


def _solve(
    objective: PenalisedLoss,
    x: Array,
    noise: float | None,
    sigma: float | None,
    seed: int,
    corrected: bool,
) -> Solution:
    """Draws w, and runs the estimator on it and on `x` (1, n)."""
    d = objective.size
    standard = stream(seed, "noise").standard_normal(d)
    if sigma is not None:
        return minimise(objective, x, sigma * standard[None] / np.sqrt(d))
    assert noise is not None
    # w takes its shape from the information at the unperturbed estimate.
    unperturbed = maximum_likelihood(objective, x)
    if not unperturbed.is_ssosp[0]:
        return unperturbed
    information = simulated_information(objective, unperturbed.theta[0], seed)[0]
    factors = damping(objective, noise) if corrected else np.ones(d)
    w = np.sqrt(noise) * factors * (np.linalg.cholesky(information) @ standard)
    return minimise(objective, x, w[None], start=unperturbed.handover)


def _with_failure(estimate: Estimate, failure: Failure) -> Estimate:
    return replace(estimate, cause=failure.text, _failure=failure)


def _refuse_kinks_nearby(model_data: ModelWithData, target: EstimateTarget) -> None:
    """The model was found smooth about its starting values, and θ̂ may be far from those."""
    errors = np.zeros(target.pilot.parameters.size)
    errors[target.objective.free] = np.diag(target.information) ** -0.5
    smoothness = model_data.null_model.smoothness[target.objective.pilot]
    smoothness.run(target.whole_theta, model_data.x, errors, _KINK_DISTANCES)
