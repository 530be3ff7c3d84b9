"""The fields that the results of a test and of a check share, to and from a file."""

from dataclasses import asdict
from typing import Any

import xarray as xr

from pymc_acss._anchors.anchor import Conflict
from pymc_acss._anchors.estimate import Estimate, Failure
from pymc_acss._base import Array
from pymc_acss._compat import arviz_groups
from pymc_acss._copies.diagnostics import Diagnostics
from pymc_acss._report.chains import stored_chains
from pymc_acss._report.files import write_file
from pymc_acss._report.labels import Groups

_ESTIMATE = ("is_ssosp", "noise", "sigma", "cause")
_DIAGNOSTICS = ("step", "sampler", "steps", "acceptance", "likeness")


def fields_of(source: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def save(result: Any, path: str, summary: dict[str, Any], groups: Groups, version: int) -> str:
    """Write a result, and return the path. `summary` and `groups` hold what is its own."""
    estimate = result.estimate
    chains = result.diagnostics._chains
    shared = {
        "null": result.null,
        "warnings": result.warnings,
        "estimate": fields_of(estimate, _ESTIMATE),
        "note": estimate._note,
        "failure": asdict(estimate._failure) if estimate._failure else None,
        "diagnostics": fields_of(result.diagnostics, _DIAGNOSTICS),
        "parameters": list(estimate.point),
        "chain_statistic": chains.statistic,
        "group_names": chains.names,
        "conflict": asdict(result._conflict) if result._conflict else None,
    }
    groups = {**arviz_groups(result.idata), **groups, "acss_estimate": _numbered(estimate.point)}
    return write_file(path, summary | shared, groups, version)


def _numbered(point: dict[str, Array]) -> xr.Dataset:
    """Parameters go by number, since netCDF cannot hold every name."""
    arrays = {}
    for number, value in enumerate(point.values()):
        dims = [f"p{number}_dim_{axis}" for axis in range(value.ndim)]
        arrays[f"p{number}"] = (dims, value)
    return xr.Dataset(arrays)


def restored(summary: dict[str, Any], groups: Groups) -> dict[str, Any]:
    """The shared fields, as arguments for a result. `groups` must have lost the result's own."""
    numbered = groups.pop("acss_estimate")
    point = {name: numbered[f"p{i}"].values for i, name in enumerate(summary["parameters"])}
    failure = Failure(**summary["failure"]) if summary["failure"] else None
    chains = stored_chains(groups, summary["chain_statistic"], summary["group_names"])
    return {
        "estimate": Estimate(point, **summary["estimate"], _note=summary["note"], _failure=failure),
        "diagnostics": Diagnostics(**summary["diagnostics"], _chains=chains),
        "null": summary["null"],
        "warnings": tuple(summary["warnings"]),
        "_conflict": Conflict(**summary["conflict"]) if summary["conflict"] else None,
    }
