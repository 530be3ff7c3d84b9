"""What a pickled model leaves behind.

PyMC finds a distribution's logp in a registry, by the class of its op. A class made at run time,
as by `pm.CustomDist`, reaches another process without its entries there.
"""

import sys
from collections.abc import Callable
from typing import Any

import pymc as pm
from pymc.distributions import distribution, shape_utils, transforms
from pymc.logprob import abstract
from pytensor.graph.traversal import ancestors

Rule = tuple[str, type, Callable[..., Any]]

_REGISTRIES = {
    name: function
    for module in (abstract, distribution, shape_utils, transforms)
    for name, function in vars(module).items()
    if hasattr(function, "registry") and hasattr(function, "dispatch")
}


def dispatch_rules(model: pm.Model) -> list[Rule]:
    kinds = {type(v.owner.op) for v in ancestors(model.basic_RVs) if v.owner is not None}
    unreachable = [
        kind
        for kind in kinds
        if kind.__module__ == "__main__"
        or getattr(sys.modules.get(kind.__module__), kind.__name__, None) is not kind
    ]
    return [
        (name, kind, function.registry[kind])
        for kind in unreachable
        for name, function in _REGISTRIES.items()
        if kind in function.registry
    ]


def register_rules(rules: list[Rule]) -> None:
    for name, kind, rule in rules:
        _REGISTRIES[name].register(kind, rule)
