"""Drawing the noise, and solving for θ̂."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_acss._anchors import diagnose
from pymc_acss._anchors.anchor import Anchor
from pymc_acss._anchors.bias import damping, default_noise, shrinkage
from pymc_acss._anchors.diagnose import fallback_note, no_ssosp_failure, saturated_failure
from pymc_acss._anchors.estimate import Estimate, Failure
from pymc_acss._anchors.estimate_target import EstimateTarget
from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.newton import Solution, log_determinant, minimise
from pymc_acss._anchors.penalties import PenaltyOption, loss_for
from pymc_acss._anchors.ridge import weakly_penalised
from pymc_acss._arguments import check_estimator, entropy, stream
from pymc_acss._base import Array, Concern, Seed, warn
from pymc_acss._guards import limits
from pymc_acss._likelihood.derivatives import batches_of
from pymc_acss._linalg import unit_diagonal
from pymc_acss._model.reading import read_for_estimate
from pymc_acss._model.with_data import ModelWithData


def _least_informative(hessians: Array) -> Array:
    """All of the draws, or the weakest few if they differ greatly, as after a vague start.

    The mean would then give noise that overwhelms a typical data set. Less noise is always valid.
    """
    volumes = log_determinant(hessians)
    regular = np.sort(volumes[np.isfinite(volumes)])
    if len(regular) < 16 or np.median(regular) - regular[2] < max(3, hessians.shape[1] / 2):
        return np.ones(len(hessians), dtype=bool)
    return np.isfinite(volumes) & (volumes <= regular[2])


def _simulated_information(
    objective: PenalisedLoss, theta: Array, seed: int
) -> tuple[Array, Array]:
    """The expected Hessian of the loss, by common random numbers, and the draws behind it."""
    pilot, whole = objective.pilot, objective.embed(theta)
    pool = pilot.simulate(whole, pilot.pool_size, stream(seed, "information"))
    draws, total, count = pool[:2] if objective.convex else pool, 0.0, 0
    for batch in batches_of(draws, objective.size**2 // 128) if pilot.has_short_rows else [draws]:
        value, _, hessians = objective.expand(theta[None], batch)
        usable = np.isfinite(value + hessians.sum(axis=(1, 2)))
        if not pilot.has_short_rows:
            usable &= _least_informative(hessians)
        total, count = total + hessians[usable].sum(axis=0), count + usable.sum()
    information = np.divide(total, count)
    if not np.isfinite(log_determinant(information[None])[0]):
        gram = objective.restrict(pilot.likelihood.score_gram(whole, pool))
        unit, scale = unit_diagonal(gram + objective.penalty_expansion(theta)[1])
        values, vectors = np.linalg.eigh(unit)
        information = (vectors * np.maximum(np.abs(values), 1e-10)) @ vectors.T
        information *= np.outer(scale, scale)
    return information, pool


def target_at(
    objective: PenalisedLoss,
    theta: Array,
    noise: float | None,
    sigma: float | None,
    seed: int,
    corrected: bool = False,
) -> EstimateTarget:
    """With `corrected`, it allows for the ways in which θ̂ is off when there are many parameters."""
    information, pool = _simulated_information(objective, theta, seed)
    d, tilt = objective.size, np.zeros(objective.size)
    if noise is not None:
        unit, scale = unit_diagonal(information)
        scale = scale * np.sqrt(noise) * (damping(objective, noise) if corrected else 1)
        whitener = np.linalg.inv(np.linalg.cholesky(unit)) / scale
        if corrected:
            tilt = np.linalg.cholesky(unit).T @ (scale * shrinkage(objective, theta, information))
    else:
        assert sigma is not None
        whitener = np.eye(d) * np.sqrt(d) / sigma
    whole = objective.embed(theta)
    score_map = np.zeros((len(whole), d))
    score_map[objective.free] = -whitener.T
    offset = whitener @ objective.penalty_expansion(theta)[0] + tilt
    return EstimateTarget(
        objective.pilot,
        whole,
        score_map,
        offset,
        pool,
        objective,
        theta,
        whitener,
        information,
        tilt,
    )


def maximum_likelihood(objective: PenalisedLoss, x: Array) -> Solution:
    return minimise(objective, x, np.zeros((len(x), objective.size)))


def _failed(
    objective: PenalisedLoss,
    theta: Array,
    noise: float | None,
    sigma: float | None,
    failure: Failure,
) -> Estimate:
    return Estimate(
        point=objective.point(theta),
        is_ssosp=False,
        noise=noise,
        sigma=sigma,
        cause=failure.text,
        _theta=objective.embed(theta),
        _failure=failure,
    )


def _estimate(
    model_data: ModelWithData,
    objective: PenalisedLoss,
    noise: float | None,
    sigma: float | None,
    seed: int,
) -> Estimate:
    x, d = model_data.x[None], objective.size
    standard = stream(seed, "noise").standard_normal(d)
    damped, by_default = np.ones(d), noise is None and sigma is None
    if sigma is not None:
        solution = minimise(objective, x, sigma * standard[None] / np.sqrt(d))
    else:
        if noise is None:
            damped = damping(objective, noise := default_noise(d, objective.pilot.sample_size))
        solution = maximum_likelihood(objective, x)
        if solution.is_ssosp[0]:
            information = _simulated_information(objective, solution.theta[0], seed)[0]
            w = np.sqrt(noise) * damped * (np.linalg.cholesky(information) @ standard)
            solution = minimise(objective, x, w[None], start=solution.handover)
    theta, pilot = solution.theta[0], objective.pilot
    whole = objective.embed(theta)
    point = objective.point(theta)
    if not solution.is_ssosp[0]:
        return _failed(objective, theta, noise, sigma, no_ssosp_failure(objective, solution))
    target = target_at(objective, theta, noise, sigma, seed, by_default)
    reach = np.zeros(pilot.parameters.size)
    reach[objective.free] = np.diag(target.information) ** -0.5
    model_data.null_model.smoothness[pilot].run(
        target.whole_theta, model_data.x, reach, np.array([1.0, 4.0])
    )
    return Estimate(point, True, noise, sigma, None, whole, target, model_data)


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
        failure = saturated_failure(objective)
        failed = _failed(objective, start[objective.free], noise, sigma, failure)
        return replace(failed, _theta=start)
    estimate = _estimate(model_data, objective, noise, sigma, seed)
    if estimate._failure is None or not (falls_back or objective.falls_back):
        return estimate
    ridged = weakly_penalised(objective, model_data.x)
    second = None if ridged is None else _estimate(model_data, ridged, noise, sigma, seed)
    if second is None or not second.is_ssosp:
        failure = replace(estimate._failure, suggests_weak_penalty=False)
        return replace(estimate, cause=failure.text, _failure=failure)
    if objective.falls_back:
        return second
    return replace(second, _note=fallback_note(estimate._failure))


def anchor_at_estimate(
    model_data: ModelWithData,
    objective: PenalisedLoss,
    estimate: Estimate,
    adjusts: bool,
    seed: int,
) -> Anchor:
    target, x, pilot = estimate._target, model_data.x, objective.pilot
    concerns = [*model_data.concerns, *diagnose.size_concerns(objective)]
    untested = Anchor(
        estimate, model_data, pilot, None, "aCSS", objective.null, np.asarray, False, concerns
    )
    if not isinstance(target, EstimateTarget):
        return replace(untested, concerns=[Concern("no estimate", str(estimate.cause)), *concerns])
    concerns += [Concern("weak penalty", estimate._note)] if estimate._note else []
    concerns += diagnose.start_concerns(target, x)
    concerns += diagnose.noise_concerns(target) + diagnose.penalty_concerns(target)
    return replace(
        untested,
        target=target,
        scores=target.whitened_gradient,
        adjusts=adjusts,
        concerns_if_rejected=lambda: diagnose.local_optimum_concerns(target, x, seed),
    )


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

    The arguments are those of `test`, which finds the same estimate from the same seed. If there
    is no strict second-order stationary point, an `AcssWarning` gives the cause.
    """
    check_estimator(noise, sigma, penalty)
    seed, model_data = entropy(random_seed), read_for_estimate(model, data)
    with np.errstate(all="ignore"), limits.within_memory(model_data.names):
        estimate = estimate_for(
            model_data, loss_for(model_data.null_model, penalty), noise, sigma, seed
        )
    if estimate.cause is not None:
        warn(estimate.cause)
    return estimate
