"""Reversible kernels for p(x | θ̂), as PyMC step methods.

Pass a class as `step` to `pymc_acss.test`, or an instance to `pm.sample` on a conditional model.
"""

from pymc_acss.steps._methods import CrankNicolson, GaussianSweep, RowSweep, SubsetResample

__all__ = ["CrankNicolson", "GaussianSweep", "RowSweep", "SubsetResample"]
