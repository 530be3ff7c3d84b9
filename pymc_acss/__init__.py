"""Calibrated goodness-of-fit p-values for PyMC models, by approximate co-sufficient sampling."""

from pymc_acss import stats, steps
from pymc_acss._anchors.conditional import conditional_model
from pymc_acss._anchors.estimate import Estimate
from pymc_acss._anchors.perturb import perturbed_mle
from pymc_acss._base import AcssWarning, UnsupportedModelError
from pymc_acss._copies.diagnostics import Diagnostics
from pymc_acss._inference.baselines import css, parametric_bootstrap
from pymc_acss._inference.check import check
from pymc_acss._inference.closed import ClosedTest, closed_test
from pymc_acss._inference.comparison import compare
from pymc_acss._inference.independence import conditional_independence
from pymc_acss._inference.intervals import ConfidenceInterval, confidence_interval
from pymc_acss._inference.selection import Selection, select
from pymc_acss._inference.single import test
from pymc_acss._report.check import CheckResult
from pymc_acss._report.load import load
from pymc_acss._report.old_formats import accept_old_pickles as _accept_old_pickles
from pymc_acss._report.result import AcssResult
from pymc_acss._study.calibrate import calibrate
from pymc_acss._study.result import Calibration, plot_power

_accept_old_pickles()

__version__ = "0.1.0"

__all__ = [
    "AcssResult",
    "AcssWarning",
    "Calibration",
    "CheckResult",
    "ClosedTest",
    "ConfidenceInterval",
    "Diagnostics",
    "Estimate",
    "Selection",
    "UnsupportedModelError",
    "calibrate",
    "check",
    "closed_test",
    "compare",
    "conditional_independence",
    "conditional_model",
    "confidence_interval",
    "css",
    "load",
    "parametric_bootstrap",
    "perturbed_mle",
    "plot_power",
    "select",
    "stats",
    "steps",
    "test",
]
