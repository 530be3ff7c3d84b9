"""log p(x, u | θ) and its score, where u is redrawn and θ is held.

`held` is θ as one vector. `whole` is a batch with x and then u in each row.
"""

import numpy as np

from pymc_acss._anchors.scores import Scores, is_continuous, pooled
from pymc_acss._base import Array
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.derivatives import batches_of, finite
from pymc_acss._likelihood.hierarchy import Hierarchy

_MOST_SCORES = 40  # a regression over a few hundred copies can use no more
_MOST_DIFFERENCES = 5  # past this many scores, a gradient is quicker
_RELATIVE_STEP = 1e-6  # of a finite difference: far above rounding, and far below any curvature
_LEAST_MAGNITUDE = 1e-2  # so that an entry near zero still gets a step
_MOST_COLUMNS = 4  # of offsets; more are pooled, since their moments grow as the square
# These two turn the length of a row into a width for `batches_of`. Each batch pays for a loop
# anew, so a graph with one gets larger batches.
_VALUES_A_WIDTH = 2
_VALUES_A_WIDTH_IN_A_LOOP = 128


def joint_logp(hierarchy: Hierarchy, held: Array, whole: Array) -> Array:
    return _on_batches(hierarchy.logp, hierarchy.size, held, whole)


def joint_scores(hierarchy: Hierarchy, held: Array, pool: Array) -> Scores:
    """The joint score of the held variables at each data set's drawn u.

    In centred form, that of a location and a scale is the first two moments of the offsets.
    """
    entries, names = _differentiated(hierarchy, len(held))
    blocks, moment_names = _offset_blocks(hierarchy, pool.shape[1])

    def raw(whole: Array) -> Array:
        columns = [_slopes(hierarchy, held, entries, whole)]
        for places in blocks:
            columns += _moments(whole[:, places])
        return finite(np.hstack(columns))

    return pooled(raw, names + moment_names, pool)


def _on_batches(tape: Tape, n: int, held: Array, whole: Array) -> Array:
    tape = tape.bind(held=held[None, None])
    values_a_width = _VALUES_A_WIDTH_IN_A_LOOP if tape.has_loop else _VALUES_A_WIDTH
    batches = batches_of(whole, whole.shape[1] // values_a_width)
    return np.concatenate([tape(x=b[:, None, :n], u=b[:, None, n:])[0][:, 0] for b in batches])


def _differentiated(hierarchy: Hierarchy, held_size: int) -> tuple[list[int], list[str]]:
    """The entries of θ whose slopes are taken, and the variable of each. Small ones go first."""
    scales = {name for population in hierarchy.populations for name in population.scales}
    others = [latent for latent in hierarchy.held if latent.name not in scales]
    entries: list[int] = []
    names: list[str] = []
    for latent in sorted(others, key=lambda latent: latent.initial.size):
        if is_continuous(latent) and len(entries) + latent.initial.size <= _MOST_SCORES:
            entries += range(held_size)[hierarchy.held_spans[latent.name]]
            names += [latent.name] * latent.initial.size
    return entries, names


def _slopes(hierarchy: Hierarchy, held: Array, entries: list[int], whole: Array) -> Array:
    """The score in these entries, of shape (count, entries), each up to a constant factor."""
    if len(entries) > _MOST_DIFFERENCES and hierarchy.score is not None:
        return _on_batches(hierarchy.score, hierarchy.size, held, whole)[:, entries]
    base = joint_logp(hierarchy, held, whole)
    differences = np.zeros((len(whole), len(entries)))
    for column, entry in enumerate(entries):
        moved = held.copy()
        moved[entry] += _RELATIVE_STEP * max(abs(held[entry]), _LEAST_MAGNITUDE)
        differences[:, column] = joint_logp(hierarchy, moved, whole) - base
    return differences


def _offset_blocks(hierarchy: Hierarchy, whole_size: int) -> tuple[list[Array], list[str]]:
    """Where each population that is not centred lies in a row, and a name for each of its moments.

    Each block of places has the shape (columns, members).
    """
    places_of_u = np.arange(hierarchy.size, whole_size)
    blocks = []
    names = []
    for population in hierarchy.populations:
        if not population.scales:
            continue
        shape = population.latent.initial.shape
        own = places_of_u[hierarchy.parameters.spans[population.name]].reshape(shape)
        places = np.moveaxis(own, population.axis, -1).reshape(-1, shape[population.axis])
        if len(places) > _MOST_COLUMNS:
            places = places.reshape(1, -1)
        blocks.append(places)
        columns = len(places)
        products = columns * (columns + 1) // 2
        names += [", ".join(population.scales)] * (columns + products)
    return blocks, names


def _moments(offsets: Array) -> list[Array]:
    """The means and the mean products of columns, for offsets (count, columns, members)."""
    _, columns, members = offsets.shape
    first, second = np.triu_indices(columns)
    return [offsets.mean(axis=2), (offsets @ offsets.mT)[:, first, second] / members]
