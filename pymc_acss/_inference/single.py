"""One test, with one statistic."""

from typing import Any

from pymc_acss._anchors.penalties import PenaltyOption
from pymc_acss._base import Seed
from pymc_acss._copies.copies import copies_of
from pymc_acss._copies.options import options_in
from pymc_acss._copies.routes import condition, read_model
from pymc_acss._report.assemble import result_of
from pymc_acss._report.result import AcssResult
from pymc_acss.stats._catalogue import as_statistic
from pymc_acss.steps._pymc import StepOption


def test(
    model: Any,
    data: Any,
    T: Any,
    *,
    idata: Any = None,
    redraw: Any = None,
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
    """Test whether the data come from the model, for some value of its parameters.

    Parameters
    ----------
    model : pymc.Model, bambi.Model, an object that holds one, or None
        None means the model in context. It is not modified. An object holds it as `model` or
        `pymc_model`. If `pm.set_data` has changed it, the posterior's own data are tested.
    data : array-like, mapping or None
        None for the model's observed values; an array-like for its one observed variable; or a
        mapping by variable name, which may name variables that are not yet observed.
    T : callable or str
        A function from the data to a number. It gets an array, or a dict of arrays if `data` is a
        mapping or several variables are observed. Or a statistic from `pymc_acss.stats`, or its
        name.
    idata : ArviZ container, path, Dataset or mapping, optional
        The posterior of this model on these data. A path is that of a netCDF file, and a mapping
        goes from each free variable's name to draws along a leading axis. The test then conditions
        on one draw, chosen by the seed, and needs no estimate. T sees completed data: missing
        values, and values censored at bounds that differ by row, are drawn from their law.
        None takes the posterior that `model` holds, if any, unless `sigma` or `penalty` is given.
    redraw : str or list of str, optional
        With `idata`: the names of latent variables that each copy draws anew, or "all". Their law
        is then part of the null. None holds every variable at the draw.
    adjust : bool, optional
        Whether to rank T after regressing it on the score. None means True with `idata`, and False
        without.
    copies : int
        The number of copies, M.
    alternative : {"greater", "less", "two-sided"}
        Which values of T count against the model.
    vectorized : bool
        Whether T takes a leading axis of data sets.
    sampler : {"auto", "hub-and-spoke", "permuted-serial", "iid"}
        "auto" is "iid" where the copies can be drawn exactly, and "hub-and-spoke" elsewhere. With
        `idata`, "iid" draws from the model with nothing pinned.
    step : type or callable, optional
        A PyMC step class, one from `pymc_acss.steps`, or a function from the conditional model to
        a step. None picks the fastest valid one.
    steps : int, optional
        L, the number of calls of the step between data sets. None tunes it.
    noise : float, optional
        c², the variance of the perturbation as a multiple of the Fisher information. None picks it.
    sigma : float, optional
        The paper's σ, in place of `noise`. It acts on PyMC's unconstrained scale.
    penalty : {"auto", "prior", "weak"}, callable or None
        "prior" is minus the log prior, and "weak" is a slight ridge wherever the likelihood has no
        regular maximum. "auto" is "weak" for a hierarchical or unidentified model, and None for
        others. A function goes from a dict of the parameters' tensors to a scalar tensor. Group
        effects are never penalised by their prior.
    cores : int, optional
        The number of threads. None uses up to four. The result does not depend on it.
    progressbar : bool
        Whether to show progress.
    random_seed : int or numpy.random.Generator, optional
        The source of all of the test's random numbers.

    Returns
    -------
    AcssResult
        The p-value, the copies, and how they were made.

    Raises
    ------
    UnsupportedModelError
        The method cannot test this model.
    ValueError
        The data or an argument has a bad value.
    TypeError
        An argument has the wrong type.

    Examples
    --------
    One count is too large for a Poisson sample, so no copy has as large a maximum.

    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> with pm.Model() as model:
    ...     y = pm.Poisson("y", pm.Exponential("rate", 1), observed=[0, 1, 0, 2, 1, 0, 1, 30])
    >>> result = pm_acss.test(model, None, np.max, copies=99, progressbar=False, random_seed=1)
    >>> result.pvalue
    0.01
    >>> result.copies.shape
    (99, 8)
    """
    options = options_in(locals())
    statistic = as_statistic(T, vectorized)

    read = read_model(model, data, idata, redraw, options)
    anchor = condition(read, options)
    drawn = copies_of(anchor, options, [statistic])
    evaluated = drawn.evaluated([statistic])
    return result_of(drawn, statistic, evaluated, alternative)


# Or pytest would collect it from a user's test file.
test.__test__ = False  # type: ignore[attr-defined]
