"""Calibrated goodness-of-fit p-values for PyMC models, by approximate co-sufficient sampling."""

from pymc_acss import stats, steps
from pymc_acss._base import AcssWarning, UnsupportedModelError
from pymc_acss._conditional import conditional_model
from pymc_acss._estimate.perturb import Estimate, perturbed_mle
from pymc_acss._inference.baselines import css, parametric_bootstrap
from pymc_acss._inference.single import test
from pymc_acss._report.files import load
from pymc_acss._report.result import AcssResult, Diagnostics
from pymc_acss._study.calibrate import calibrate
from pymc_acss._study.result import Calibration, plot_power

__version__ = "0.1.0"

__all__ = [
    "AcssResult",
    "AcssWarning",
    "Diagnostics",
    "Estimate",
    "UnsupportedModelError",
    "conditional_model",
    "load",
    "calibrate", "Calibration", "plot_power", "css", "parametric_bootstrap",
    "perturbed_mle",
    "stats",
    "steps",
    "test",
]
