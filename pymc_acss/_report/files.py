"""Results as netCDF files: ArviZ's groups, two groups of our own, and a JSON attribute."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import xarray as xr

from pymc_acss._compat import arviz_groups
from pymc_acss._estimate.perturb import Estimate
from pymc_acss._report.chains import Groups, stored_chains
from pymc_acss._report.result import AcssResult, Diagnostics

FORMAT_VERSION = 1

_HDF5 = b"\x89HDF\r\n\x1a\n"
_FIELDS = ("pvalue", "statistic", "effect", "alternative", "method", "null", "name")
_ESTIMATE = ("is_ssosp", "noise", "sigma", "cause")
_DIAGNOSTICS = ("step", "sampler", "steps", "acceptance", "likeness")


@contextmanager
def replacing(path: str) -> Iterator[str]:
    """A temporary path that takes the place of `path` once it is written whole."""
    folder = os.path.dirname(path) or "."
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"The folder {folder!r} does not exist. Create it first.")
    temporary = os.path.join(folder, f".{uuid.uuid4().hex}.part")
    try:
        yield temporary
        os.replace(temporary, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(temporary)


def _checksum(summary: str, groups: Groups) -> str:
    digest = hashlib.sha256(summary.encode())
    for _, group in sorted(groups.items()):
        for name in sorted(group.data_vars, key=str):
            digest.update(np.ascontiguousarray(group[name].values, dtype="<f8").tobytes())
    return digest.hexdigest()


def _fields(source: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def save(result: AcssResult, path: str) -> str:
    point, chains = result.estimate.point, result.diagnostics._chains
    assert chains is not None
    groups = arviz_groups(result.idata)
    groups["acss_null"] = xr.Dataset({"null_distribution": ("draw", result.null_distribution)})
    groups["acss_estimate"] = xr.Dataset(
        {
            f"p{i}": ([f"p{i}_dim_{k}" for k in range(value.ndim)], value)
            for i, value in enumerate(point.values())
        }
    )
    summary = json.dumps(
        {
            **_fields(result, (*_FIELDS, "pvalue_interval", "warnings")),
            "estimate": _fields(result.estimate, _ESTIMATE),
            "diagnostics": _fields(result.diagnostics, _DIAGNOSTICS),
            "parameters": list(point),
            "variables": list(result.copies) if isinstance(result.copies, dict) else None,
            "chain_statistic": chains.statistic,
        },
        default=lambda value: value.item(),
    )
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {
        "pymc_acss_format_version": FORMAT_VERSION,
        "pymc_acss_summary": summary,
        "pymc_acss_checksum": _checksum(summary, groups),
    }
    with replacing(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")
    return path


def _read(path: str) -> tuple[dict[Any, Any], Groups]:
    damaged = ValueError(f"{path!r} is damaged or cut short. Restore it, or run the test again.")
    foreign = ValueError(f"{path!r} is not a pymc-acss result. Pass a file from to_netcdf().")
    with open(path, "rb") as file:
        signature = file.read(len(_HDF5))
    if signature != _HDF5:
        raise damaged if _HDF5.startswith(signature) else foreign
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            attrs, groups = dict(tree.attrs), arviz_groups(tree.load())
    except (OSError, KeyError, RuntimeError, ValueError, AttributeError, TypeError) as error:
        raise damaged from error
    if "pymc_acss_format_version" not in attrs:
        raise damaged if "acss_null" in groups else foreign
    version = attrs["pymc_acss_format_version"]
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path!r} has format version {version}, from a newer pymc-acss; this one reads up "
            f"to {FORMAT_VERSION}. Upgrade pymc-acss."
        )
    if attrs.get("pymc_acss_checksum") != _checksum(str(attrs.get("pymc_acss_summary")), groups):
        raise damaged
    return json.loads(attrs["pymc_acss_summary"]), groups


def load(path: str | os.PathLike[str]) -> AcssResult:
    """Read a result that `AcssResult.to_netcdf` wrote.

    Raises:
        ValueError: The file is damaged, is not a result, or is from a newer release.
    """
    summary, groups = _read(os.fspath(path))
    values, null = groups.pop("acss_estimate"), groups.pop("acss_null")
    point = {name: values[f"p{i}"].values for i, name in enumerate(summary["parameters"])}
    drawn = groups["posterior_predictive"]
    copies = {name: drawn[name].values[0] for name in summary["variables"] or drawn.data_vars}
    chains = stored_chains(groups, summary["chain_statistic"])
    return AcssResult(
        **{name: summary[name] for name in _FIELDS},
        null_distribution=null["null_distribution"].values,
        copies=copies if summary["variables"] else next(iter(copies.values())),
        estimate=Estimate(point, **summary["estimate"]),
        pvalue_interval=tuple(summary["pvalue_interval"]),
        diagnostics=Diagnostics(**summary["diagnostics"], _chains=chains),
        warnings=tuple(summary["warnings"]),
    )
