"""All that is known of the files and pickles of earlier releases. Live code reads the new form."""

import importlib
import pkgutil
import re
import sys
from dataclasses import asdict
from types import ModuleType
from typing import Any

from pymc_acss._anchors.estimate import NO_REGULAR_ESTIMATE, Estimate, Failure
from pymc_acss._base import Array
from pymc_acss._impact.impact import NO_IMPACT
from pymc_acss._panels.view import qq_view
from pymc_acss._report.labels import Groups

# A pickle names each class by its module. When a class that a result holds moves, add a row.
MOVED = {
    "pymc_acss._estimate.perturb:Estimate": "pymc_acss._anchors.estimate:Estimate",
    "pymc_acss._findings.words:Finding": "pymc_acss._causes.finding:Finding",
    "pymc_acss._report.views:View": "pymc_acss._panels.view:View",
    "pymc_acss._report.check:Residuals": "pymc_acss._report.old_formats:Residuals",
}


class Residuals:
    """What the plots had in checks that were pickled before they had views."""

    quantiles: Array
    levels: Array


def upgraded(summary: dict[str, Any], groups: Groups) -> dict[str, Any]:
    """A file's summary, with every key that was added after it was written."""
    added: dict[str, Any] = {
        "kind": "test",
        "changes": {"names": {}, "labels": {}},
        "note": None,
        "conflict": None,
        "adjusted_statistic": None,
        "not_looked_for": (),
        "notes": (),
        "impact": asdict(NO_IMPACT),
    }
    if "group_names" not in summary:
        variables = summary["variables"] or groups["posterior_predictive"]
        added["group_names"] = {name: name for name in variables}
    if "failure" not in summary:
        failure = _failure_from(summary["estimate"]["cause"])
        added["failure"] = None if failure is None else asdict(failure)
    return added | summary


def _failure_from(cause: str | None) -> Failure | None:
    """Before there was a `Failure`, the reason was the first part of the cause in parentheses."""
    if cause is None:
        return None
    match = re.search(r"\((.*?)\)", cause)
    return Failure(reason=match[1] if match else NO_REGULAR_ESTIMATE)


def accept_old_pickles() -> None:
    """Let `pickle` find what has moved, and fill in what is new. The package calls this once."""
    for old, new in MOVED.items():
        module, name = old.split(":")
        setattr(_module_or_stand_in(module), name, pkgutil.resolve_name(new))
    Estimate.__setstate__ = _unpickle_estimate  # type: ignore[attr-defined]
    pkgutil.resolve_name("pymc_acss._report.check:CheckResult").__setstate__ = _unpickle_check


def _module_or_stand_in(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(name, ModuleType(name))


def _unpickle_estimate(estimate: Estimate, state: dict[str, Any]) -> None:
    vars(estimate).update(state)
    if "_failure" not in state:
        vars(estimate)["_failure"] = _failure_from(estimate.cause)


def _unpickle_check(result: Any, state: dict[str, Any]) -> None:
    old = state.pop("_residuals", None)
    vars(result).update(state)
    if old is not None:
        view = qq_view("qq", "QQ plot", "quantile residual", old.quantiles, old.levels)
        vars(result)["_views"] = (view,)
