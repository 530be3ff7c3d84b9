"""Null hypotheses that fix some entries of θ, and leave the rest unknown."""

from dataclasses import replace
from typing import Any

from pymc_acss._adapters import adapt
from pymc_acss._anchors.penalties import loss_for
from pymc_acss._copies.copies import Copies
from pymc_acss._copies.options import Options
from pymc_acss._copies.routes import acss_copies
from pymc_acss._copies.samplers import numerics
from pymc_acss._inference.elements import find_element
from pymc_acss._model.reading import read_for_estimate


class PointNulls:
    """A model that is read once, for many tests of the elements that `labels` name."""

    def __init__(self, model: Any, data: Any, labels: list[Any], options: Options) -> None:
        # The free variables must mean what they do in the library's own reports.
        names = [str(label).partition("[")[0] for label in labels]
        self.model_data = read_for_estimate(adapt(model).as_reported(names), data)
        null_model = self.model_data.null_model
        with numerics():
            self.objective = loss_for(null_model, options.penalty)
        self.elements = [find_element(null_model, self.objective, label) for label in labels]
        self.options = replace(options.falling_back(), progressbar=False)

    def copies_under(self, values: dict[int, float]) -> Copies:
        """Copies with θ fixed to `values`, by index. Every call has the same random numbers."""
        return acss_copies(self.model_data, self.options, objective=self.objective.fixing(values))
