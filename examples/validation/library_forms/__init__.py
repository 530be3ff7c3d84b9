"""Models as people hold them, each with one plain fault. Every module here adds its forms.

A form takes a `Trial`, makes data, fits, and returns the arguments of `check` as a dict. A term
that is multiplied by `trial.bad` is the fault. A form imports its library inside its function, so
that the others run without it.

    @form("A plain model", "a curve")
    def _(trial):
        x = trial.rng.normal(size=100)
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("b") * x, observed=trial.rng.normal(x + trial.bad * x**2))
        return {"model": model, "idata": trial.sample(model)}
"""

import pkgutil
import re
import time
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module

import numpy as np
import pymc as pm


class Trial:
    """One data set of one form, and the processor's time that its fit took."""

    def __init__(self, name, bad, seed, draws):
        self.rng = np.random.default_rng([seed, *name.encode()])
        self.bad = bad
        self.fit_seconds = 0.0
        self.sampling = {
            "draws": draws,
            "tune": draws,
            "chains": 2,
            "cores": 1,
            "progressbar": False,
            "random_seed": seed,
        }

    @contextmanager
    def fitting(self):
        """Counts the time of a library's own fit, which should use `sampling`."""
        start = time.process_time()
        yield
        self.fit_seconds += time.process_time() - start

    def sample(self, model, **options):
        with self.fitting():
            return pm.sample(model=model, **self.sampling | options)


@dataclass(frozen=True)
class Form:
    name: str
    fault: str
    needs: tuple[str, ...]  # the modules that it imports
    fit: Callable[[Trial], dict]

    @property
    def key(self):
        """Its name on the command line, such as "a-frozen-model"."""
        return "-".join(re.findall(r"[a-z0-9]+", self.name.lower()))


_FORMS = []


def form(name, fault, needs=()):
    """Register a form. `needs` names a module, or several."""
    modules = (needs,) if isinstance(needs, str) else tuple(needs)

    def register(fit):
        _FORMS.append(Form(name, fault, modules, fit))
        return fit

    return register


def every_form():
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    return list(_FORMS)
