"""Runs a test, plots it and saves it, with nothing installed but the package."""

import numpy as np
import pymc as pm

import pymc_acss as pm_acss

with pm.Model() as model:
    pm.Poisson("y", pm.Exponential("rate", 1), observed=[0, 1, 0, 2, 1, 0, 1, 30, 0, 2])
result = pm_acss.test(model, None, np.max, copies=99, random_seed=1)
result.plot().figure.savefig("result.png")
assert pm_acss.load(result.to_netcdf("result.nc")).pvalue == result.pvalue <= 0.05
print(result)
