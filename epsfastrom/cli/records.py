"""The record of what each table of ``fit`` was made from, which lets a batch be resumed."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from epsfastrom._utils.files import atomic_path
from epsfastrom.exceptions import InputError

FORMAT_VERSION = 1
FOLDER = ".records"

_FITS_SUFFIXES = (".gz", ".bz2", ".xz", ".fz", ".fits", ".fit", ".fts")
_LONGEST_NAME = 200  # Bytes; file systems allow 255.


def digest(path: Path) -> str:
    """A fingerprint of a file's content. Dates would miss a change, or see one in a copy."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@dataclass
class Record:
    """The tables of one image. Only the task that fits the image writes its record."""

    folder: Path
    name: str
    """What the names of the image's tables start with."""
    source: str
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)
    """For each table's name, its ``digest`` and what it was ``made_from``."""

    @property
    def path(self) -> Path:
        """Where the record is kept."""
        return self.folder / FOLDER / f"{self.name}.json"

    def load(self) -> "Record":
        """The record of this name that is on disk; this one if there is none that can be read."""
        try:
            saved = json.loads(self.path.read_bytes())
            version, source = saved["format_version"], saved["source"]
            tables = {
                name: {"digest": entry["digest"], "made_from": dict(entry["made_from"])}
                for name, entry in saved["tables"].items()
            }
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            return self  # Its tables then count as unknown files, which are not replaced unasked.
        return Record(self.folder, self.name, source, tables) if version == FORMAT_VERSION else self

    def is_finished(self, table: Path, made_from: dict[str, Any], *, overwrite: bool) -> bool:
        """Whether the table is as it would be made now. Another one is in the way."""
        if not table.exists():
            return False
        entry = self.tables.get(table.name)
        if entry is None:
            obstacle = "already exists"
        elif changed := _differences(entry["made_from"], made_from):
            obstacle = f"was made with another {' and '.join(changed)}"
        elif entry["digest"] != digest(table):
            obstacle = "has changed since it was made"
        else:
            return True
        if not overwrite:
            raise InputError(f"{table} {obstacle}; give --overwrite to replace it")
        return False

    def add(self, table: Path, draft: Path, made_from: dict[str, Any]) -> None:
        """Record a table before its draft is moved into place, so that none is ever unrecorded."""
        self.tables[table.name] = {"digest": digest(draft), "made_from": made_from}
        content = {"format_version": FORMAT_VERSION, "source": self.source, "tables": self.tables}
        self.path.parent.mkdir(exist_ok=True)
        with atomic_path(self.path, overwrite=True) as new:
            new.write_text(json.dumps(content, indent=1) + "\n", encoding="ascii")


def _differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    return [key for key in new | old if old.get(key) != new.get(key)]


def assign_records(images: Sequence[Path], folder: Path) -> list[Record]:
    """A record for each image, under a name that no other image has, in this run or an earlier.

    Names are compared without their letter case, as some file systems do.
    """
    on_disk = {path.stem.casefold(): path.stem for path in (folder / FOLDER).glob("*.json")}
    given: dict[str, Record] = {}
    for image in map(place_of, images):
        free = [Record(folder, n, str(image)) for n in _names(image) if n.casefold() not in given]
        own = (
            record
            for record in free
            if on_disk.get(record.name.casefold()) == record.name
            and record.load().source == record.source
        )
        new = (record for record in free if record.name.casefold() not in on_disk)
        chosen = next(own, None) or next(new, free[-1])
        given[chosen.name.casefold()] = chosen
    return list(given.values())


def place_of(image: Path) -> Path:
    """One spelling of a file's path. A link keeps its own name, which is what the user knows."""
    return image.parent.resolve() / image.name


def plain_names(images: Sequence[Path]) -> list[str]:
    """The plainest names that tell these images apart; with their numbers if none do."""
    for names in zip(*(_names(place_of(image)) for image in images), strict=False):
        if len(set(map(str.casefold, names))) == len(images):
            return list(names)
    return [f"exposure{k}" for k in range(len(images))]


def _names(image: Path) -> Iterator[str]:
    """From the plainest to one that is surely unique."""
    stem = image.name
    for suffix in _FITS_SUFFIXES:
        if stem.lower().endswith(suffix) and len(stem) > len(suffix):
            stem = stem[: -len(suffix)]
    mark = hashlib.sha256(bytes(image)).hexdigest()[:10]
    for name in (stem, f"{image.parent.name}_{stem}", f"{stem[:40]}_{mark}"):
        if len(bytes(Path(name))) <= _LONGEST_NAME:
            yield name
