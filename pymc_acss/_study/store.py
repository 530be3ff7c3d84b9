"""A folder of finished runs: `study.json`, and one small JSON file for each run."""

import json
import os
from pathlib import Path
from typing import Any, cast

from pymc_acss._base import quoted
from pymc_acss._report.files import replacing
from pymc_acss._study.identity import digest
from pymc_acss._study.runs import Record

FORMAT_VERSION = 1

_FORMAT = "pymc-acss study"


def _file_of(run: int) -> str:
    return f"run-{run:06d}.json"


class Store:
    """The folder. Nothing is written to it before `claim`, and each file is written whole."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Path(folder)
        self._header = self._read_header()

    @property
    def seed(self) -> int | None:
        return self._header["seed"] if self._header else None

    @property
    def identity(self) -> dict[str, str] | None:
        """The digests of the study that the folder held when it was opened, if any."""
        return self._header["identity"] if self._header else None

    def _refusal(self, problem: str, remedy: str = "Pass a new or empty folder.") -> ValueError:
        return ValueError(f"store={str(self._folder)!r} {problem}. {remedy}")

    def _read_header(self) -> dict[str, Any] | None:
        path = self._folder / "study.json"
        if self._folder.is_file():
            raise self._refusal("is a file, not a folder")
        if not path.exists():
            if any(not entry.name.startswith(".") for entry in self._folder.glob("*")):
                raise self._refusal("holds other files, and no study")
            return None
        try:
            header = json.loads(path.read_bytes())
        except ValueError:
            raise self._refusal("has a damaged study.json") from None
        self._check_header(header)
        return header

    def _check_header(self, header: Any) -> None:
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            raise self._refusal("is not a pymc-acss study")
        version = header.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise self._refusal(
                f"has format version {version}, from a newer release", "Upgrade pymc-acss."
            )
        if not isinstance(header.get("seed"), int) or not isinstance(header.get("identity"), dict):
            raise self._refusal("has a damaged study.json")

    def claim(self, seed: int, identity: dict[str, str]) -> None:
        """Start a study here, or confirm that the one here is the same."""
        if self._header is None:
            self._folder.mkdir(parents=True, exist_ok=True)
            header = {"format": _FORMAT, "format_version": FORMAT_VERSION}
            self._write("study.json", {**header, "seed": seed, "identity": identity})
            return
        if seed != self.seed:
            raise self.different(["random_seed"])
        stored = self._header["identity"]
        changed = [part for part in identity if identity[part] != stored.get(part)]
        if changed:
            raise self.different(changed)

    def different(self, parts: list[str]) -> ValueError:
        """The error for a study that differs from the stored one in these parts."""
        return self._refusal(f"holds a different study: its {quoted(parts)} differ from this one's")

    def _write(self, name: str, content: dict[str, Any]) -> None:
        with replacing(str(self._folder / name)) as temporary:
            Path(temporary).write_text(json.dumps(content), encoding="utf-8")

    def add(self, record: Record) -> None:
        self._write(_file_of(record["run"]), {**record, "checksum": digest(record)})

    def finished(self, runs: int) -> dict[int, Record]:
        """The records that are whole. Any other run is done again."""
        records = {run: self._read_record(run) for run in range(runs)}
        return {run: record for run, record in records.items() if record is not None}

    def _read_record(self, run: int) -> Record | None:
        try:
            content = json.loads((self._folder / _file_of(run)).read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        if not isinstance(content, dict):
            return None
        checksum = content.pop("checksum", None)
        if checksum != digest(content) or content["run"] != run:
            return None
        return cast(Record, content)
