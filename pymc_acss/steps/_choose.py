"""From the `step` argument to a tuned kernel."""

from typing import Any

import pymc as pm
from pymc.step_methods.compound import BlockedStep, CompoundStep

from pymc_acss._anchors.conditional import build_conditional
from pymc_acss._anchors.target import Target
from pymc_acss._base import Rng, UnsupportedModelError
from pymc_acss.steps._exact import exact_moves
from pymc_acss.steps._gaussian import GaussianSweepMoves, dense_form
from pymc_acss.steps._kernel import Kernel, Moves
from pymc_acss.steps._methods import KernelStep
from pymc_acss.steps._pymc import (
    PymcMoves,
    StepOption,
    default_steps,
    refuse_atoms,
    refuse_step_class,
)
from pymc_acss.steps._row_sweep import RowSweepMoves
from pymc_acss.steps._tuning import tune


def check_step(step: Any) -> None:
    """Raise unless `step` is None, a reversible step class, or a function."""
    is_class = isinstance(step, type)
    is_function = callable(step) and not is_class
    if is_class and issubclass(step, BlockedStep):
        refuse_step_class(step)
    elif step is CompoundStep:
        raise ValueError("step=CompoundStep needs its parts. Pass a function that returns a list.")
    elif step is not None and not is_function:
        raise TypeError(
            "step must be a PyMC step class such as pm.NUTS, or a function from the conditional "
            f"model to a step, not {step!r}."
        )


def choose_kernel(
    target: Target,
    sampler: str,
    step: StepOption,
    steps: int | None,
    coords: dict[str, Any],
    rng: Rng,
) -> tuple[Kernel, str]:
    """The kernel, and the name of the sampler to run it in.

    `sampler`, `step` and `steps` are the user's options, and `coords` are the model's.
    """
    if step is None and sampler in ("auto", "iid"):
        exact = exact_moves(target)
        if exact is not None:
            return Kernel(target, exact, steps=1, block=1), "iid"
    if sampler == "iid":
        raise UnsupportedModelError(
            f'sampler="iid" cannot draw {target.likelihood.variables[0].name!r} exactly: that '
            'takes a Gaussian linear model with known variance. Use sampler="auto".'
        )
    kernel = tune(target, _moves(target, step, coords, rng), steps, rng)
    if sampler == "auto":
        sampler = "hub-and-spoke"
    return kernel, sampler


def _moves(target: Target, step: StepOption, coords: dict[str, Any], rng: Rng) -> Moves:
    """Our own moves where they are asked for or fit, and otherwise PyMC's."""
    if isinstance(step, type) and issubclass(step, KernelStep):
        return step._moves(target, rng)
    if step is None:
        if target.pilot.has_short_rows:
            return RowSweepMoves(target)
        form = dense_form(target)
        if form is not None:
            return GaussianSweepMoves(target, form)
    with build_conditional(target, target.pool[0], coords, exact=False) as model:
        made = _step_on(model, step)
    if isinstance(made, KernelStep):
        return made._kernel.moves
    refuse_atoms(target)
    return PymcMoves(target, model, made, rng)


def _step_on(model: pm.Model, step: StepOption) -> Any:
    """The step method, or list of them, that the option gives for a conditional model."""
    if step is None:
        return default_steps(model)
    if isinstance(step, type):
        return step(model.value_vars)
    return step(model)
