"""Panels with a point for each member of a latent variable, such as each group."""

import numpy as np

from pymc_acss._base import Array, Sparse
from pymc_acss._linalg import TINY
from pymc_acss._panels.along import bin_means
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View, banded, shown_ranks

_BINS = (3, 15)


def in_order(values: Array, title: str, label: str, of: str = "groups") -> View:
    """A sorted curve would leave any band, so each copy is sorted too."""
    count = values.shape[1]
    curves = banded(np.arange(count), np.sort(values))[:, shown_ranks(count)]
    return View("covariate", title, (f"{of}, in order", label), curves)


def slopes_of_groups(recorder: Recorder, members: Sparse, within: Array, title: str) -> View:
    """`within` is the covariate less its group's mean."""
    residuals = recorder.residuals(recorder.design)
    lengths = np.sqrt(np.maximum(within**2 @ members, TINY))
    return in_order((residuals * within) @ members / lengths, title, "slope ÷ its standard error")


def spreads_of_groups(recorder: Recorder, members: Sparse, title: str) -> View:
    squares = np.square(recorder.residuals(recorder.design)) @ members
    spreads = np.sqrt(squares / np.maximum(members.sum(axis=0), 1))
    return in_order(spreads, title, "root mean square residual")


def _modes_along(places: Array, modes: Array, title: str, labels: tuple[str, str]) -> View:
    bins = int(np.clip(np.sqrt(modes.shape[1]), *_BINS))
    own_places = np.broadcast_to(places, modes.shape)[0]
    dots = np.array([own_places, modes[0], 0 * own_places])
    return View("covariate", title, labels, banded(*bin_means(places, modes, bins)), dots)


def modes_along(recorder: Recorder, name: str, values: Array, title: str, label: str) -> View:
    """`values` has an entry for each member."""
    return _modes_along(values, recorder.modes(name), title, (label, "standardised mode"))


def modes_by_neighbours(recorder: Recorder, name: str, weights: Sparse | None, title: str) -> View:
    """Against the mean of each member's neighbours on a map, or else against the one before it."""
    modes = recorder.modes(name)
    if weights is None:
        return _modes_along(
            modes[:, :-1], modes[:, 1:], title, ("the one before", "standardised mode")
        )
    around = modes @ weights / np.maximum(weights.sum(axis=0), TINY)
    return _modes_along(around, modes, title, ("mean of its neighbours", "standardised mode"))
