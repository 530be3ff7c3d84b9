"""What a pickled model leaves behind.

PyMC finds a distribution's logp in a registry, by the class of its op. A class made at run time,
as by `pm.CustomDist`, reaches another process without its entries there.
"""

import sys
from collections.abc import Callable
from typing import Any

import pymc as pm

from pymc_acss._compat import dispatchers
from pymc_acss._graph.kinds import ops_in

# The name of a registry, the class of an op, and the function that is registered for it.
Rule = tuple[str, type, Callable[..., Any]]


def _is_importable(kind: type) -> bool:
    """Whether another process finds this class by its name, and so its entries too."""
    module = sys.modules.get(kind.__module__)
    return kind.__module__ != "__main__" and getattr(module, kind.__name__, None) is kind


def dispatch_rules(model: pm.Model) -> list[Rule]:
    """The entries that must travel with this model."""
    kinds = {type(op) for op in ops_in(model.basic_RVs)}
    unreachable = [kind for kind in kinds if not _is_importable(kind)]
    return [
        (name, kind, function.registry[kind])
        for kind in unreachable
        for name, function in dispatchers().items()
        if kind in function.registry
    ]


def register_rules(rules: list[Rule]) -> None:
    for name, kind, rule in rules:
        dispatchers()[name].register(kind, rule)
