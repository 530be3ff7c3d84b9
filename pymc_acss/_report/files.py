"""Results as netCDF files: ArviZ's groups, groups of our own, and a summary in JSON."""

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
from pymc_acss._report import old_formats
from pymc_acss._report.labels import Groups, for_file, from_file

FORMAT_VERSION = 3  # the newest. A file has the oldest that can hold it.

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# h5py and xarray raise any of these, by where a file is damaged.
_READ_ERRORS = (OSError, KeyError, RuntimeError, ValueError, AttributeError, TypeError)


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


def write_file(path: str, summary: dict[str, Any], groups: Groups, version: int) -> str:
    """Write a result, and return the path. `summary` may hold NumPy's scalars."""
    groups, changes = for_file(groups)
    text = json.dumps({**summary, "changes": changes}, default=lambda value: value.item())
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {
        "pymc_acss_format_version": version,
        "pymc_acss_summary": text,
        "pymc_acss_checksum": _checksum(text, groups),
    }
    with replacing(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")
    return path


def read_file(path: str) -> tuple[dict[str, Any], Groups]:
    """The summary and the groups, as this release would have written them."""
    attrs, groups = _read_netcdf(path)
    if "pymc_acss_format_version" not in attrs:
        raise _damaged(path) if "acss_null" in groups else _foreign(path)
    version = attrs["pymc_acss_format_version"]
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path!r} has format version {version}, from a newer pymc-acss; this one reads up "
            f"to {FORMAT_VERSION}. Upgrade pymc-acss."
        )
    text = str(attrs.get("pymc_acss_summary"))
    if attrs.get("pymc_acss_checksum") != _checksum(text, groups):
        raise _damaged(path)
    summary = old_formats.upgraded(json.loads(text), groups)
    return summary, from_file(groups, summary["changes"])


def _read_netcdf(path: str) -> tuple[dict[Any, Any], Groups]:
    with open(path, "rb") as file:
        signature = file.read(len(_HDF5_SIGNATURE))
    if signature != _HDF5_SIGNATURE:
        cut_short = _HDF5_SIGNATURE.startswith(signature)
        raise _damaged(path) if cut_short else _foreign(path)
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            return dict(tree.attrs), arviz_groups(tree.load())
    except _READ_ERRORS as error:
        raise _damaged(path) from error


def _damaged(path: str) -> ValueError:
    return ValueError(f"{path!r} is damaged or cut short. Restore it, or run the test again.")


def _foreign(path: str) -> ValueError:
    return ValueError(f"{path!r} is not a pymc-acss result. Pass a file from to_netcdf().")
