"""What each free variable does: move the mean, set a spread, be an effect, or govern effects."""

from collections.abc import Mapping

import numpy as np
import pymc as pm

from pymc_acss._adapters.adapter import Draws
from pymc_acss._base import Array, Tensor
from pymc_acss._graph.batches import expanded
from pymc_acss._graph.tape import Tape
from pymc_acss._impact.rows import RowModel
from pymc_acss._likelihood.derivatives import finite
from pymc_acss._likelihood.laws import NOT_KNOWN, is_random, law_function
from pymc_acss._variables.structure import Structure
from pymc_acss._variables.tensors import is_float

# A variable is nudged by this share of its value, plus a little in case that is zero.
_NUDGE = 1e-4
_LEAST_NUDGE = 1e-7
_ROUNDING = 1e-10  # of the largest value: a smaller change is none
_UNEVEN = 0.01  # of a change: rows that differ by less move alike


def _is_effects(structure: Structure, rv: Tensor) -> bool:
    """Coefficients that are shrunk towards each other are not: all of them bear on every row."""
    if not structure.is_latent(rv):
        return False
    if structure.scales(rv) or not is_float(rv):
        return True
    return structure.separate_axis(rv) is not None or structure.is_process(rv)


def _changed(values: Array) -> Array:
    """For each row after the first, whether it differs from the first."""
    gaps = np.nan_to_num(np.abs(values[1:] - values[0]))
    largest = np.abs(values[0][np.isfinite(values[0])]).max(initial=0)
    return gaps.max(axis=1, initial=0) > _ROUNDING * largest


class Roles:
    """Each free variable is in one of four lists, by name.

    Attributes
    ----------
    effects
        Group effects, and the noise of a walk or a process.
    movers
        Those that move the mean while the effects are at the mean of their own law.
    spreads
        Those that then move another predictor, such as a scale.
    governors
        Those that then move nothing, as the scale of the effects.
    latents : list of Latent
        All of them, with their transforms.
    """

    def __init__(
        self, model: pm.Model, rows: RowModel, point: Mapping[str, Array], x: Array
    ) -> None:
        self._rows = rows
        structure = Structure(model, [variable.rv for variable in rows.variables], rows.frozen)
        self.latents = [structure.latents[rv] for rv in rows.rvs]
        effects = [rv for rv in rows.rvs if _is_effects(structure, rv)]
        self._centres = {rv.name: self._centre(rv) for rv in effects}
        self.effects = list(self._centres)

        others = [rv.name for rv in rows.rvs if rv not in effects]
        phi = rows.phi(self.typical(self._nudged(point, others)), x)
        moves_any = np.any([_changed(phi[:, span]) for span in rows.spans], axis=0)
        moves_mean = np.any([self._moves_mean(i, phi, x) for i in range(len(rows.variables))], 0)
        names = np.array(others, dtype=object)
        self.movers = list(names[moves_mean])
        self.spreads = list(names[moves_any & ~moves_mean])
        self.governors = list(names[~moves_any & ~moves_mean])

    def _centre(self, rv: Tensor) -> Tape | None:
        try:
            mean = law_function("mean")(self._rows.given(rv), None, warn_rvs=False)
            tape = Tape(self._rows.inputs, [mean])
        except NOT_KNOWN:
            return None
        return None if is_random(tape) else tape

    def typical(self, draws: Draws) -> Draws:
        """The draws with each effect at the mean of its law, or at 0 if that is not known."""
        draws = dict(draws)
        for name, tape in self._centres.items():  # in order, since effects may nest
            centre = tape(**self._rows.as_inputs(draws))[0][:, 0] if tape else np.zeros(())
            draws[name] = expanded(finite(centre), draws[name].shape)
        return draws

    def _nudged(self, point: Mapping[str, Array], names: list[str]) -> Draws:
        """The point, and then the point with each of these variables moved."""
        rng = np.random.default_rng(0)
        draws = {rv.name: np.stack([point[rv.name]] * (1 + len(names))) for rv in self._rows.rvs}
        for place, rv in enumerate([rv for rv in self._rows.rvs if rv.name in names], start=1):
            value = point[rv.name]
            nudge = (_NUDGE * np.abs(value) + _LEAST_NUDGE) * rng.uniform(1, 2, np.shape(value))
            draws[rv.name][place] = value + nudge if is_float(rv) else np.abs(value - 1)
        return draws

    def column_of(self, name: str, entry: int, point: Mapping[str, Array], x: Array) -> Array:
        """What one entry of a variable multiplies, up to a factor. An intercept's is constant."""
        draws = {rv.name: np.stack([point[rv.name]] * 2).astype(float) for rv in self._rows.rvs}
        value = draws[name][1:].flat[entry]
        draws[name][1:].flat[entry] += _NUDGE * abs(value) + _LEAST_NUDGE
        before, after = self._rows.phi(self.typical(draws), x)
        span = max(self._rows.spans, key=lambda span: np.abs(after - before)[span].sum())
        change = (after - before)[span]
        is_a_factor = np.ptp(change / before[span]) <= _UNEVEN * np.abs(change / before[span]).max()
        is_a_term = np.ptp(change) <= _UNEVEN * np.abs(change).max()
        return np.ones(1) if is_a_factor or is_a_term else change

    def _moves_mean(self, index: int, phi: Array, x: Array) -> Array:
        """With no formula for the mean, the largest predictor stands for it, or all in a tie."""
        rows = self._rows
        mean = rows.mean(index, phi, x)
        if mean is not None and np.isfinite(mean).all():
            return _changed(mean)
        own = [phi[:, rows.spans[place]] for place in rows.predictors.owners[index]]
        widest = max((values.shape[1] for values in own), default=0)
        changes = [_changed(values) for values in own if values.shape[1] == widest]
        return np.any([np.zeros(len(phi) - 1, dtype=bool), *changes], axis=0)
