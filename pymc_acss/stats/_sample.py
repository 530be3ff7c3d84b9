"""What a user's own statistic receives."""

from typing import Any

from pymc_acss._base import Array
from pymc_acss._residuals.batch import Batch


class Sample:
    """A batch of data sets with the fitted model: what a statistic of the fit receives.

    The data and the copies arrive mixed in such batches. Return one number for each data set,
    computed from that data set alone. Arrays with a column for each value lay the observed
    variables end to end.
    """

    def __init__(self, batch: Batch) -> None:
        self._batch = batch

    @property
    def values(self) -> Any:
        """The data sets in the form that a plain `T` gets, with a leading axis."""
        return self._batch.fit.model_data.unpack(self._batch.x)

    @property
    def point(self) -> dict[str, Array]:
        """θ̂ or the held part of the draw, by variable name and on the user's scale."""
        return {name: value.copy() for name, value in self._batch.fit.point.items()}

    @property
    def modes(self) -> dict[str, Array]:
        """For each redrawn variable, its mode given each data set, along a leading axis.

        A discrete variable has the values that were drawn with the data set.
        """
        return self._batch.modes

    @property
    def fitted(self) -> Array:
        """The mean of each value under θ̂. With `redraw`, a row for each data set, at its modes."""
        return self._batch.at_point.fitted

    @property
    def pearson(self) -> Array:
        """Residuals in fitted standard deviations, with shape (data sets, values)."""
        return self._batch.at_point.pearson

    @property
    def residuals(self) -> Array:
        """Quantile residuals, standard normal under θ̂, and randomised for discrete data.

        For dependent Gaussian data, and with `idata` for any dependent data, they are the
        standardised one-step prediction errors.
        """
        return self._batch.at_point.normal
