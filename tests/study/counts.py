"""A small model, and a short study of it."""

import numpy as np

import pymc_acss as pm_acss
from tests.helpers import FAST, poisson_model

COUNTS = np.random.default_rng(0).poisson(3, 20)
MODEL = poisson_model(COUNTS)


def study(T=np.max, model=MODEL, **options):
    return pm_acss.calibrate(model, T, **{**FAST, "copies": 19, "runs": 12, **options})
