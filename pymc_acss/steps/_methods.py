"""Our kernels in the form of PyMC step methods."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator

from pymc_acss._anchors.conditional import target_of
from pymc_acss._anchors.target import Target
from pymc_acss._arguments import check_between, check_count
from pymc_acss._base import Array, Rng
from pymc_acss.steps._gaussian import CrankNicolsonMoves, GaussianSweepMoves
from pymc_acss.steps._kernel import Moves
from pymc_acss.steps._points import Points
from pymc_acss.steps._row_sweep import RowSweepMoves
from pymc_acss.steps._subset import SubsetMoves
from pymc_acss.steps._tuning import tune

# Arguments that PyMC gives to every step method, and that ours have no use for.
_UNUSED_SETTINGS = ("blocked", "initial_point", "compile_kwargs")


class KernelStep(BlockedStep):
    """Tuned on simulated data when it is built, and the same in every phase of sampling."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"acceptance": (np.float64, [])}

    def __init__(
        self, vars: Any = None, *, model: Any = None, rng: Any = None, **settings: Any
    ) -> None:
        model = pm.modelcontext(model)
        target = target_of(model)
        self.vars = model.value_vars
        if vars is not None and len(np.atleast_1d(np.array(vars, dtype=object))) != len(self.vars):
            raise ValueError(f"{type(self).__name__} moves all variables at once. Leave out vars.")
        self.rng = get_random_generator(rng)
        self._points = Points(model, target)
        settings = {key: value for key, value in settings.items() if key not in _UNUSED_SETTINGS}
        # A fixed seed makes the kernel a function of θ̂, the same in each chain and each run.
        tuning_rng = np.random.default_rng(0)
        with np.errstate(all="ignore"):
            moves = self._moves(target, tuning_rng, **settings)
            self._kernel = tune(target, moves, steps=1, rng=tuning_rng)

    @staticmethod
    @abstractmethod
    def _moves(target: Target, rng: Rng) -> Moves:
        """The step's moves. A subclass takes its own settings as further keywords."""

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, float]]]:
        """Take one step of the kernel.

        Parameters
        ----------
        point : dict of str to ndarray
            The current values, on PyMC's unconstrained scale.

        Returns
        -------
        point : dict of str to ndarray
            The next values.
        stats : list of dict
            One entry, whose ``"acceptance"`` is the share of proposals that were accepted.
        """
        with np.errstate(all="ignore"):
            x, acceptance = self._kernel.advance(self._points.flat(point)[None], 1, self.rng)
        # A chain that stood still keeps its values, which the transforms would round.
        moved = self._points.point(x[0]) if acceptance[0] else {}
        return {**point, **moved}, [{"acceptance": float(acceptance[0])}]


class RowSweep(KernelStep):
    """For independent rows: each row gets a fresh or a nearby value, in random order.

    It is the default for independent rows. Fresh values forget the data quickly, and nearby ones
    let an outlier shrink a little at a time.

    Parameters
    ----------
    vars : list of variables, optional
        Leave it out. The step moves all of the model's variables at once.
    model : pymc.Model, optional
        A model from `conditional_model`. The default is the model in context.
    rng : int or numpy.random.Generator, optional
        The source of the step's random numbers. Tuning does not use it.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> y = np.repeat([0, 6], 15)  # far too many zeros for a Poisson law
    >>> with pm.Model() as model:
    ...     _ = pm.Poisson("y", pm.Exponential("rate", 1), observed=y)
    >>> result = pm_acss.test(
    ...     model,
    ...     data=None,
    ...     T=lambda y: np.sum(y == 0),
    ...     step=pm_acss.steps.RowSweep,
    ...     copies=19,
    ...     random_seed=1,
    ...     progressbar=False,
    ... )
    >>> print(result.diagnostics.step, result.pvalue)
    RowSweep 0.05
    """

    name = "row_sweep"

    @staticmethod
    def _moves(target: Target, rng: Rng) -> Moves:
        return RowSweepMoves(target)


class SubsetResample(KernelStep):
    """The paper's kernel for independent rows: redraw `size` of them from the fitted model.

    The model must be able to draw its data. A logp alone is not enough.

    Parameters
    ----------
    vars : list of variables, optional
        Leave it out. The step moves all of the model's variables at once.
    model : pymc.Model, optional
        A model from `conditional_model`. The default is the model in context.
    rng : int or numpy.random.Generator, optional
        The source of the step's random numbers. Tuning does not use it.
    size : int, optional
        The number of rows that a step redraws. By default it is tuned as in the paper's appendix.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> y = np.repeat([0, 6], 15)  # far too many zeros for a Poisson law
    >>> with pm.Model() as model:
    ...     _ = pm.Poisson("y", pm.Exponential("rate", 1), observed=y)
    >>> result = pm_acss.test(
    ...     model,
    ...     data=None,
    ...     T=lambda y: np.sum(y == 0),
    ...     step=lambda model: pm_acss.steps.SubsetResample(size=3, model=model),
    ...     copies=19,
    ...     random_seed=1,
    ...     progressbar=False,
    ... )
    >>> print(result.diagnostics.step, result.pvalue)
    SubsetResample 0.05
    """

    name = "subset_resample"

    def __init__(
        self,
        vars: Any = None,
        *,
        model: Any = None,
        rng: Any = None,
        size: int | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(vars, model=model, rng=rng, size=size, **settings)

    @staticmethod
    def _moves(target: Target, rng: Rng, size: int | None = None) -> Moves:
        check_count("size", size, optional=True)
        return SubsetMoves(target, rng, size)


class GaussianSweep(KernelStep):
    """For jointly Gaussian data: each whitened coordinate moves once, in random order.

    It is the default for Gaussian data whose values depend on each other.

    Parameters
    ----------
    vars : list of variables, optional
        Leave it out. The step moves all of the model's variables at once.
    model : pymc.Model, optional
        A model from `conditional_model`. The default is the model in context.
    rng : int or numpy.random.Generator, optional
        The source of the step's random numbers. Tuning does not use it.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> y = np.sin(np.arange(30) / 3)  # far too smooth for independent values
    >>> with pm.Model() as model:
    ...     _ = pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=y)
    >>> result = pm_acss.test(
    ...     model,
    ...     data=None,
    ...     T=lambda y: y[1:] @ y[:-1],
    ...     step=pm_acss.steps.GaussianSweep,
    ...     copies=19,
    ...     random_seed=1,
    ...     progressbar=False,
    ... )
    >>> print(result.diagnostics.step, result.pvalue)
    GaussianSweep 0.05
    """

    name = "gaussian_sweep"

    @staticmethod
    def _moves(target: Target, rng: Rng) -> Moves:
        return GaussianSweepMoves(target)


class CrankNicolson(KernelStep):
    """The paper's kernel for jointly Gaussian data: mix all of x with a fresh draw.

    Parameters
    ----------
    vars : list of variables, optional
        Leave it out. The step moves all of the model's variables at once.
    model : pymc.Model, optional
        A model from `conditional_model`. The default is the model in context.
    rng : int or numpy.random.Generator, optional
        The source of the step's random numbers. Tuning does not use it.
    rho : float, optional
        The weight on x, between 0 and 1. By default it is tuned as in the paper.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> y = np.sin(np.arange(30) / 3)  # far too smooth for independent values
    >>> with pm.Model() as model:
    ...     _ = pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=y)
    >>> result = pm_acss.test(
    ...     model,
    ...     data=None,
    ...     T=lambda y: y[1:] @ y[:-1],
    ...     step=pm_acss.steps.CrankNicolson,
    ...     copies=19,
    ...     random_seed=1,
    ...     progressbar=False,
    ... )
    >>> print(result.diagnostics.step, result.pvalue)
    CrankNicolson 0.05
    """

    name = "crank_nicolson"

    def __init__(
        self,
        vars: Any = None,
        *,
        model: Any = None,
        rng: Any = None,
        rho: float | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(vars, model=model, rng=rng, rho=rho, **settings)

    @staticmethod
    def _moves(target: Target, rng: Rng, rho: float | None = None) -> Moves:
        if rho is not None:
            check_between("rho", rho, 0, 1)
        return CrankNicolsonMoves(target, rng, rho)
