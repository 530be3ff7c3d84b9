"""A new model, with a plain variable for each of another's."""

import pymc as pm
import pytensor.scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable

from pymc_acss._adapters.dims.graph import Lowering
from pymc_acss._adapters.dims.laws import plain_law
from pymc_acss._adapters.dims.transforms import plain_transform
from pymc_acss._base import Tensor
from pymc_acss._compat import uses_named_dims


def plain_model(model: pm.Model) -> pm.Model:
    """It shares the model's plain arrays, and no random variable."""
    return _Copier(model).copy()


class _Copier:
    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.plain = pm.Model(model=None, check_bounds=model.check_bounds)
        self.lowering = Lowering()

    def copy(self) -> pm.Model:
        model = self.model
        # A variable is named after all those that it uses, so each finds their counterparts.
        for name, variable in model.named_vars.items():
            if variable in model.free_RVs:
                new = self._free(variable)
            elif variable in model.observed_RVs:
                new = self._observed(variable)
            elif variable in model.deterministics:
                new = self._computed(variable, self.plain.deterministics)
            elif variable in model.potentials:
                new = self._computed(variable, self.plain.potentials)
            else:
                new = self.lowering(variable)
                self.plain.data_vars.append(new)
            self.lowering.known[variable] = new
            dims = model.named_vars_to_dims.get(name)
            self._add_coords(dims or ())
            self.plain.add_named_variable(new, dims)
        self._add_coords(tuple(model.coords))
        for rv in model.free_RVs:
            start = model.rvs_to_initial_values[rv]
            start = self.lowering(start) if isinstance(start, Variable) else start
            self.plain.rvs_to_initial_values[self.plain[rv.name]] = start
        return self.plain

    def _add_coords(self, dims: tuple[str | None, ...]) -> None:
        for dim in dims:
            if dim is not None and dim not in self.plain.coords:
                length = self.lowering(self.model.dim_lengths[dim])
                self.plain.add_coord(dim, self.model.coords[dim], length=length)

    def _law(self, rv: Tensor, shape: Tensor | None = None) -> Tensor:
        if uses_named_dims(rv):
            law = plain_law(rv, rv.dims, self.lowering, shape)
        else:
            law = self.lowering(rv)
        is_the_users = law in self.lowering.known  # as it has no generator to be renewed
        if is_the_users:
            law = law.owner.clone().outputs[law.index]
        law.name = rv.name
        return law

    def _free(self, rv: Tensor) -> Tensor:
        law = self._law(rv)
        transform = self.model.rvs_to_transforms[rv]
        if uses_named_dims(rv):
            transform = plain_transform(transform, law, rv.dims)
        self.plain.free_RVs.append(law)
        self.plain.create_value_var(law, transform=transform, default_transform=None)
        return law

    def _observed(self, rv: Tensor) -> Tensor:
        values = self.lowering(self.model.rvs_to_values[rv])
        law = self._law(rv, values.shape)
        values = values.astype(law.dtype)
        law.tag.observations = values
        self.plain.observed_RVs.append(law)
        self.plain.create_value_var(law, transform=None, default_transform=None, value_var=values)
        return law

    def _computed(self, variable: Tensor, listed: list[Tensor]) -> Tensor:
        """A node of its own bears the name, since what it stands for may be another's."""
        new = self.lowering(_viewed(variable)).copy(name=variable.name)
        listed.append(new)
        return new


def _viewed(variable: Tensor) -> Tensor:
    """What a Deterministic was made from, without the node that bears its name."""
    op = variable.owner and variable.owner.op
    is_copy = isinstance(op, ViewOp) or isinstance(getattr(op, "scalar_op", None), ps.Identity)
    return variable.owner.inputs[0] if is_copy else variable
