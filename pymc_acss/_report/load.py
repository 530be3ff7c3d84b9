"""Reading a saved result of either kind."""

import os
from typing import Any

from pymc_acss._report.check import restored_check
from pymc_acss._report.files import read_file
from pymc_acss._report.result import restored_test


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that `to_netcdf` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    AcssResult or CheckResult

    Raises
    ------
    ValueError
        The file is damaged, is not a result, or is from a newer release.

    Examples
    --------
    >>> import tempfile
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> with pm.Model() as model:
    ...     y = pm.Poisson("y", pm.Exponential("rate", 1), observed=[0, 1, 0, 2, 1, 0, 1, 30])
    >>> result = pm_acss.test(model, None, max, copies=99, progressbar=False, random_seed=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     loaded = pm_acss.load(result.to_netcdf(f"{folder}/result.nc"))
    >>> loaded.pvalue
    0.01
    """
    summary, groups = read_file(os.fspath(path))
    if summary["kind"] == "check":
        return restored_check(summary, groups)
    return restored_test(summary, groups)
