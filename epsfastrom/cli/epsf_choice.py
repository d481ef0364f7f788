"""Choosing each chip's ePSF from what ``--epsf`` or ``--prior`` names."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from epsfastrom.cli.records import digest
from epsfastrom.exceptions import InputError
from epsfastrom.io.epsf_files import library_chips
from epsfastrom.model import EPSFGrid


@dataclass(frozen=True)
class SavedEPSF:
    """Where an ePSF is. This travels to the workers, which read the tables themselves."""

    path: Path
    digest: str
    chip: int | str | None = None
    """Set for a library of several chips."""

    def load(self) -> EPSFGrid:
        """The ePSF, which each process reads once."""
        return _load(self)


@lru_cache(maxsize=32)
def _load(saved: SavedEPSF) -> EPSFGrid:
    epsf: EPSFGrid = EPSFGrid.read(saved.path, chip=saved.chip)
    if digest(saved.path) != saved.digest:
        raise InputError(f"{saved.path} has changed since the command started")
    return epsf


@dataclass(frozen=True)
class EPSFChoice:
    """One ePSF, a library of several chips, or the output folder of a build."""

    path: Path
    members: list[tuple[SavedEPSF, dict[str, Any]]]
    """Each file's ePSF, or a library's first, with its ``meta``."""
    is_folder: bool

    @classmethod
    def open(cls, path: Path) -> "EPSFChoice":
        """Read the files now, so that a bad one is reported once and before any work."""
        files = sorted(path.glob("epsf*.fits")) if path.is_dir() else [path]
        if not files:
            raise InputError(f"{path} is not the output of a build: it has no epsf*.fits")
        saved = [
            SavedEPSF(file.absolute(), digest(file), 1 if library_chips(file) else None)
            for file in files
        ]
        return cls(path, [(one, dict(one.load().meta)) for one in saved], path.is_dir())

    def choose(self, meta: Mapping[str, Any]) -> SavedEPSF:
        """The ePSF for an exposure with this ``meta``."""
        first = self.members[0][0]
        if self.is_folder:
            return self._from_folder(meta)
        if first.chip is None:
            return first
        # JWST has a file for each detector, and names them.
        chip = meta.get("chip", meta.get("detector"))
        if chip is None:
            raise InputError(
                f"{self.path.name} holds several chips, and the image's header does not say "
                "which it is; save one with EPSFGrid.read and write, and give that file"
            )
        return SavedEPSF(first.path, first.digest, chip)

    def _from_folder(self, meta: Mapping[str, Any]) -> SavedEPSF:
        members = self.members
        for key in ("chip", "detector", "filter"):
            if key not in meta or (key != "chip" and len(members) == 1):
                continue  # The fitter warns if the one ePSF is for another filter.
            wanted = str(meta[key]).upper()
            members = [m for m in members if str(m[1].get(key, wanted)).upper() == wanted]
            if not members:
                raise InputError(f"{self.path} has no ePSF for {key} {meta[key]}")
        # The exposures in one STIS file share a detector, so only the ePSF's name tells them apart.
        by_name = {m[0].path.stem: m for m in members}
        if all(name.startswith("epsf_chip") for name in by_name):
            own = by_name.get(f"epsf_chip{meta.get('chip')}")
            members = [own] if own else members
        if len(members) > 1:
            names = ", ".join(saved.path.name for saved, _ in members)
            raise InputError(f"several ePSFs in {self.path} could be meant ({names}); give one")
        return members[0][0]
