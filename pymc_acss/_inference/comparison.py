"""One model tested with the likelihood ratio against another."""

from typing import Any

import numpy as np

from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.penalties import PenaltyOption, loss_for
from pymc_acss._anchors.perturb import maximum_likelihood
from pymc_acss._base import Array, Concern, Seed
from pymc_acss._copies.copies import Evaluated
from pymc_acss._copies.options import explains_unknown_options, options_in
from pymc_acss._copies.routes import acss_copies
from pymc_acss._copies.samplers import numerics
from pymc_acss._inference.same_data import entries_in, read_on_same_data
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._report.assemble import result_of
from pymc_acss._report.result import AcssResult
from pymc_acss._residuals.batch import Batch
from pymc_acss.stats._statistic import Statistic, of_batches
from pymc_acss.steps._pymc import StepOption

# Fits that end on the same boundary differ by less than this in log-likelihood, and must tie.
_SAME_FIT = 1e-3


@explains_unknown_options
def compare(
    null: Any,
    alternative: Any,
    data: Any = None,
    *,
    adjust: bool | None = None,
    copies: int = 999,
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
    """Test one model with the likelihood ratio against another, nested or not.

    The statistic is twice the log of the ratio of the maximised likelihoods. Both models are
    refitted to each copy, so no chi-squared law is assumed and a boundary does no harm.

    Parameters
    ----------
    null : pymc.Model or bambi.Model
        The model under test.
    alternative : pymc.Model or bambi.Model
        The model to have power against, for the same data.
    data : array-like or mapping, optional
        As for `test`.
    adjust, copies, vectorized, sampler, step, steps, noise, sigma, penalty
        As for `test`. They apply to `null`.
    cores, progressbar, random_seed
        As for `test`.

    Returns
    -------
    AcssResult

    Examples
    --------
    Counts that grow over time reject a constant rate.

    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> time = np.linspace(0, 1, 30)
    >>> counts = np.random.default_rng(0).poisson(np.exp(1 + 2 * time))
    >>> with pm.Model() as constant:
    ...     y = pm.Poisson("y", np.exp(pm.Normal("a")), observed=counts)
    >>> with pm.Model() as growing:
    ...     y = pm.Poisson("y", np.exp(pm.Normal("a") + pm.Normal("b") * time), observed=counts)
    >>> pm_acss.compare(constant, growing, copies=99, progressbar=False, random_seed=1).pvalue
    0.01
    """
    # Here the argument `alternative` is a model, and only a large ratio counts against the null.
    options = options_in({**locals(), "alternative": "greater"})
    tested, rival = read_on_same_data([null, alternative], data)
    statistic = _likelihood_ratio(tested, rival, penalty)
    drawn = acss_copies(tested, options, [statistic])
    evaluated = drawn.evaluated([statistic])
    concerns = _ratio_concerns(tested, rival, evaluated)
    return result_of(drawn, statistic, evaluated, options.alternative, concerns)


def _likelihood_ratio(
    tested: ModelWithData, rival: ModelWithData, penalty: PenaltyOption
) -> Statistic:
    """It is -inf for a data set that the rival cannot produce."""
    entries = entries_in(tested.null_model.variables, rival.null_model.variables)
    with numerics():
        own_loss = loss_for(tested.null_model, penalty)
        rival_loss = loss_for(rival.null_model, "auto")

    def evaluate(batch: Batch) -> Array:
        x = batch.x
        with numerics():
            gain = _highest_logp(rival_loss, x[:, entries]) - _highest_logp(own_loss, x)
        ratio = np.where(np.abs(gain) < _SAME_FIT, 0.0, 2 * gain)
        return np.where(np.isnan(gain), -np.inf, ratio)

    return of_batches(evaluate, "2 log likelihood ratio")


def _highest_logp(objective: PenalisedLoss, x: Array) -> Array:
    """At a boundary the last iterate is as good as the supremum."""
    theta = objective.embed(maximum_likelihood(objective, x).theta)
    return objective.likelihood.logp(theta, x)


def _has_discrete_data(model_data: ModelWithData) -> bool:
    return any(variable.discrete for variable in model_data.null_model.variables)


def _ratio_concerns(
    tested: ModelWithData, rival: ModelWithData, evaluated: Evaluated
) -> list[Concern]:
    texts = []
    if _has_discrete_data(tested) != _has_discrete_data(rival):
        texts.append(
            "One model is discrete and the other continuous, so the ratio sets a probability "
            "against a density, and its size means nothing. Compare models of one kind."
        )
    on_copies = evaluated.raw[0, 1:]
    impossible = np.isneginf(on_copies).sum()
    if impossible:
        texts.append(
            f"The alternative cannot produce {impossible} of the {len(on_copies)} copies, and "
            "each of those counts against the null. So a small p may only show that the null's "
            "support is too wide. Compare models with one support."
        )
    elif evaluated.fixed[0]:
        texts.append(
            "The likelihood ratio hardly varies among the copies, so this p says nothing. The two "
            "likelihoods may be the same, and differ only in their priors or parameters."
        )
    return [Concern("meaningless ratio", text) for text in texts]
