"""Tests to compare aCSS with: the parametric bootstrap, exact CSS, and an oracle."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.tensor.random.basic import BernoulliRV, NormalRV, PoissonRV

from pymc_acss._anchors.anchor import Anchor
from pymc_acss._anchors.diagnose import no_ssosp_cause
from pymc_acss._anchors.estimate import Estimate
from pymc_acss._anchors.penalties import loss_for
from pymc_acss._anchors.perturb import maximum_likelihood
from pymc_acss._anchors.ridge import weakly_penalised
from pymc_acss._arguments import stream
from pymc_acss._base import Array, Concern, Rng, UnsupportedModelError
from pymc_acss._copies.copies import Copies, fit_of
from pymc_acss._copies.diagnostics import Diagnostics
from pymc_acss._copies.options import Options, read_options
from pymc_acss._copies.samplers import numerics
from pymc_acss._graph.analysis import affine_slots
from pymc_acss._graph.tape import Tape
from pymc_acss._guards import limits
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._likelihood.pilot_at_start import PilotAtStart
from pymc_acss._linalg import orthonormal
from pymc_acss._model.for_estimate import ModelForEstimate
from pymc_acss._model.reading import read_for_estimate
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._report.assemble import result_of
from pymc_acss._report.result import AcssResult
from pymc_acss.stats._catalogue import as_statistic

Conditional = Callable[[Array, int, Rng], Array]


def fitted(model_data: ModelWithData, options: Options) -> tuple[PilotAtStart, Estimate]:
    """The unperturbed estimate, or the last point on the way to a boundary."""
    with numerics():
        objective = loss_for(model_data.null_model, options.penalty)
        solution = maximum_likelihood(objective, model_data.x[None])
        if objective.falls_back and not solution.is_ssosp[0]:
            objective = weakly_penalised(objective, model_data.x) or objective
            solution = maximum_likelihood(objective, model_data.x[None])
    theta, found = solution.theta[0], bool(solution.is_ssosp[0])
    cause = None if found else no_ssosp_cause(objective, solution)
    point = objective.point(theta)
    return objective.pilot, Estimate(point, found, cause=cause, _theta=objective.embed(theta))


def _independent(
    model_data: ModelWithData,
    pilot: Pilot,
    estimate: Estimate,
    x: Array,
    options: Options,
    method: str,
) -> Copies:
    null_model, concerns = model_data.null_model, list(model_data.concerns)
    null = (
        null_model.null()
        if isinstance(null_model, ModelForEstimate)
        else "the model at the true parameters"
    )
    anchor = Anchor(estimate, model_data, pilot, None, method, null, np.asarray, False)
    diagnostics = Diagnostics("exact", "iid", 1, 1.0, np.nan)
    return Copies(
        anchor, fit_of(anchor, options.seed), x, options.seed, diagnostics, None, concerns
    )


def plug_in_copies(
    model_data: ModelWithData,
    options: Options,
    pilot: Pilot,
    estimate: Estimate,
    method: str,
) -> Copies:
    limits.check_copies_size(options.copies, len(model_data.x))
    with numerics():
        x = pilot.simulate(estimate._theta, options.copies, stream(options.seed, "plug-in"))
    return _independent(model_data, pilot, estimate, x, options, method)


def bootstrap_copies(model_data: ModelWithData, options: Options) -> Copies:
    copies = plug_in_copies(
        model_data, options, *fitted(model_data, options), "Parametric bootstrap"
    )
    if copies.estimate.cause is not None:
        cause = copies.estimate.cause.partition(": ")[2]
        copies.concerns.append(
            Concern(
                "no estimate", f"The copies come from an estimate that has not converged: {cause}"
            )
        )
    return copies


def _gaussian_linear(pilot: PilotAtStart, tape: Tape) -> Conditional | None:
    """For a mean that is affine in θ, and a scale that is known or known up to one factor."""
    n, probe = pilot.likelihood.size, pilot.theta
    steps = np.vstack([probe, probe + np.diag(pilot.reach)])
    mean, scale = (np.broadcast_to(v[:, 0], (len(steps), n)) for v in tape(theta=steps[:, None]))
    moves_mean, moves_scale = ((v[1:] != v[0]).any(axis=1) for v in (mean, scale))
    linear = not moves_mean.any() or tape.outputs[0] in affine_slots(tape, "theta")
    ratios = scale / scale[0]
    if (
        not linear
        or (moves_mean & moves_scale).any()
        or not np.allclose(ratios, ratios[:, :1], 1e-10)
    ):
        return None
    columns = ((mean[1:] - mean[0]) / scale[0])[moves_mean]
    basis = orthonormal((columns / np.linalg.norm(columns, axis=1, keepdims=True)).T)

    def draw(x: Array, count: int, rng: Rng) -> Array:
        z, noise = (x - mean[0]) / scale[0], rng.standard_normal((count, n))
        explained = basis @ (basis.T @ z)
        noise -= noise @ basis @ basis.T
        if moves_scale.any():
            noise *= np.linalg.norm(z - explained) / np.linalg.norm(noise, axis=1, keepdims=True)
        return mean[0] + scale[0] * (explained + noise)

    return draw


def exact_conditional(pilot: PilotAtStart) -> Conditional:
    """Draws given the sufficient statistic, for the models where that can be done."""
    likelihood, parameters = pilot.likelihood, pilot.parameters
    variable, n = likelihood.variables[0], likelihood.size
    node = variable.rv.owner
    draw = None
    if len(likelihood.variables) == 1 and variable.is_a(NormalRV, BernoulliRV, PoissonRV):
        values = [parameters.given(p.ravel()) for p in node.op.dist_params(node)]
        tape = Tape({"theta": likelihood.inputs["theta"]}, values)
        at_probe = tape(theta=pilot.theta[None, None])
        if any(value.size not in (1, n) for value in at_probe):
            draw = None
        elif variable.is_a(NormalRV):
            draw = _gaussian_linear(pilot, tape)
        elif np.ptp(at_probe[0]) == 0 and variable.is_a(BernoulliRV):
            draw = lambda x, count, rng: rng.permuted(np.tile(x, (count, 1)), axis=1)  # noqa: E731
        elif np.ptp(at_probe[0]) == 0:
            draw = lambda x, count, rng: rng.multinomial(x.sum(), np.full(n, 1 / n), count)  # noqa: E731
    if draw is None:
        raise UnsupportedModelError(
            f"css cannot sample {variable.name!r} given a sufficient statistic. It covers the "
            "Gaussian linear model and i.i.d. Bernoulli and Poisson samples. Use test()."
        )
    return draw


def css_copies(model_data: ModelWithData, options: Options) -> Copies:
    limits.check_copies_size(options.copies, len(model_data.x))
    x = exact_conditional(model_data.null_model.pilot)(
        model_data.x, options.copies, stream(options.seed, "css")
    )
    return _independent(model_data, *fitted(model_data, options), x.astype(float), options, "CSS")


def _baseline(
    sample: Callable[[ModelWithData, Options], Copies],
    model: Any,
    data: Any,
    T: Any,
    given: dict[str, Any],
) -> AcssResult:
    options = read_options(**given)
    statistic = as_statistic(T, options.vectorized)
    return result_of(
        sample(read_for_estimate(model, data), options), statistic, options.alternative
    )


def parametric_bootstrap(model: Any, data: Any, T: Any, **options: Any) -> AcssResult:
    """Compare T with its values on data drawn from the fitted model. It may not hold its level.

    The arguments are those of `test`; the options of the noise and the sampler have no effect.
    A statistic that uses the fit sees the data's estimate: the copies are not refitted.
    """
    return _baseline(bootstrap_copies, model, data, T, options)


def css(model: Any, data: Any, T: Any, **options: Any) -> AcssResult:
    """Exact co-sufficient sampling: the copies share the data's sufficient statistic.

    It covers the Gaussian linear model, with known or unknown variance, and i.i.d. Bernoulli and
    Poisson samples. The arguments are those of `test`.

    Raises:
        UnsupportedModelError: The model is none of these.
    """
    return _baseline(css_copies, model, data, T, options)
