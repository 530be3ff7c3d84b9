"""PyMC's own step methods as moves: tuned on simulated data, frozen, and made reversible."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.censored import CensoredRV
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pymc.step_methods.metropolis import (
    CauchyProposal,
    LaplaceProposal,
    NormalProposal,
    UniformProposal,
)

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Rng, UnsupportedModelError
from pymc_acss._compat import HurdleRV, reseed_step
from pymc_acss._likelihood.atoms import atoms
from pymc_acss.steps._kernel import Moves
from pymc_acss.steps._points import Points

StepOption = type | Callable[[pm.Model], Any] | None

_NUTS_TUNING_STEPS = 200  # enough to adapt a step size and a diagonal mass matrix
_OTHER_TUNING_STEPS = 600  # Metropolis adapts its scale only once in 100 steps
_TREE_DEPTH = 6  # deeper trees gain less than more calls do

_SYMMETRIC = (NormalProposal, UniformProposal, CauchyProposal, LaplaceProposal)
_REVERSIBLE = (
    pm.NUTS,
    pm.HamiltonianMC,
    pm.Metropolis,
    pm.BinaryMetropolis,
    pm.BinaryGibbsMetropolis,
    pm.CategoricalGibbsMetropolis,
)
_IRREVERSIBLE = (pm.DEMetropolis, pm.DEMetropolisZ, pm.Slice)


def refuse_step_class(kind: type) -> None:
    """PyMC's own steps are judged by name. A user's own class is taken to be reversible."""
    from_pymc = any(base in pm.step_methods.STEP_METHODS for base in kind.__mro__)
    not_known_to_be_safe = from_pymc and not issubclass(kind, _REVERSIBLE)
    if issubclass(kind, _IRREVERSIBLE) or not_known_to_be_safe:
        raise ValueError(
            f"step={kind.__name__} is not reversible, so the copies would not be exchangeable "
            "with the data. Use step=None, pm.NUTS or pm.Metropolis."
        )


def _reversible_parts(step: Any) -> list[Any]:
    """The single step methods in a step or a list of steps, each checked and made reversible."""
    if isinstance(step, CompoundStep):
        step = step.methods
    if isinstance(step, list | tuple):
        return [method for part in step for method in _reversible_parts(part)]
    _refuse_method(step)
    if hasattr(step, "shuffle_dims"):
        step.shuffle_dims = True  # a fixed order is not reversible
    return [step]


def _refuse_method(step: Any) -> None:
    if not isinstance(step, BlockedStep):
        raise TypeError(f"step must give a PyMC step method, not a {type(step).__name__}.")
    refuse_step_class(type(step))
    if isinstance(step, pm.Metropolis) and type(step.proposal_dist) not in _SYMMETRIC:
        raise ValueError(
            f"step=Metropolis with {type(step.proposal_dist).__name__} does not keep the "
            "conditional law. Use an independent symmetric proposal, such as the default."
        )
    if isinstance(step, pm.CategoricalGibbsMetropolis) and step.astep == step.astep_prop:
        raise ValueError(
            'step=CategoricalGibbsMetropolis with proposal="proportional" does not keep the '
            'conditional law. Use proposal="uniform".'
        )


def refuse_atoms(target: Target) -> None:
    """PyMC moves a float as if it were continuous, so it would never land on a point mass."""
    likelihood = target.likelihood
    floats = [v for v in likelihood.variables if v.rv.dtype.startswith("float")]
    mixed = [v for v in floats if v.discrete or isinstance(v.rv.owner.op, CensoredRV | HurdleRV)]
    if mixed or atoms(likelihood, target.whole_theta, target.pool)[1]:
        raise UnsupportedModelError(
            f"{(mixed or floats)[0].name!r} has point masses, which PyMC's steps cannot "
            "reach. Use step=None, with a model whose rows are independent."
        )


def default_steps(model: pm.Model) -> list[Any]:
    """NUTS for the continuous variables, and Metropolis for the discrete ones."""
    continuous = model.continuous_value_vars
    discrete = model.discrete_value_vars
    steps = []
    if continuous:
        steps.append(
            pm.NUTS(continuous, max_treedepth=_TREE_DEPTH, early_max_treedepth=_TREE_DEPTH - 1)
        )
    if discrete:
        steps.append(pm.Metropolis(discrete))
    return steps


class PymcMoves(Moves):
    """A step calls each of the step methods once, in a fresh random order."""

    batched = False
    least_steps = 2
    most_steps = 50  # fewer than for our own moves, as each chain pays for every step

    def __init__(self, target: Target, model: pm.Model, step: Any, rng: Rng) -> None:
        self._methods = _reversible_parts(step)
        self._points = Points(model, target)
        names = dict.fromkeys(type(method).__name__ for method in self._methods)
        self.name = " + ".join(names)
        for method in self._methods:
            reseed_step(method, rng, _NUTS_TUNING_STEPS, 0)
            method.tune = True
        has_nuts = any("NUTS" in name for name in names)
        self.run(target.pool[:1], _NUTS_TUNING_STEPS if has_nuts else _OTHER_TUNING_STEPS, rng)
        for method in self._methods:
            method.stop_tuning()

    def run(self, x: Array, steps: int, rng: Rng) -> tuple[Array, Array]:
        for method in self._methods:
            method.rng = rng
            if hasattr(method, "potential"):
                method.potential.set_rng(rng)
        new = x.copy()
        acceptance = np.zeros(len(x))
        for chain in range(len(x)):
            point = self._points.point(x[chain])
            for _ in range(steps):
                point, changed = self._step(point, rng)
                acceptance[chain] += changed / steps
            if acceptance[chain]:  # or else keep x, which the transforms would round
                new[chain] = self._points.flat(point)
        return new, acceptance

    def _step(self, point: dict[str, Array], rng: Rng) -> tuple[dict[str, Array], float]:
        """The next point, and the share of its values that changed."""
        before = {name: value.copy() for name, value in point.items()}
        for index in rng.permutation(len(self._methods)):
            point, _ = self._methods[index].step(point)
        changed = [(point[name] != value).ravel() for name, value in before.items()]
        return point, np.concatenate(changed).mean()
