"""Saving a build between its stages, so that it can go on after an interruption."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array

from epsfastrom._utils.files import PathLike, atomic_path
from epsfastrom._utils.snapshots import Codec
from epsfastrom.building.identification import Start
from epsfastrom.epsf.grids import Grid
from epsfastrom.exceptions import InputError
from epsfastrom.model import EPSFGrid
from epsfastrom.model.tables import Tables
from epsfastrom.results.columns import provenance
from epsfastrom.scene.scene import Scene

State = TypeVar("State")

_VERSION = 1


class Checkpoint:
    """One file in a folder, named for all that decides the build, so that no other can use it."""

    def __init__(self, folder: PathLike, start: Start, first: Scene) -> None:
        prior = start.options.prior
        given: list[Any] = [start, start.plan]
        given += [exposure.read for exposure in first.exposures.values()]
        if prior is not None:
            given += [prior, prior._wings, prior._terms]
        special: Any = {
            EPSFGrid: (Grid.from_epsf, lambda *parts: Grid(*parts).to_epsf()),
            Tables: (lambda tables: (tables.data, *tables.spline[1:]), Tables),
            csr_array: (lambda m: ((m.data, m.indices, m.indptr), m.shape), _sparse_matrix),
        }
        self.codec = Codec(given, special)
        self.path = Path(folder).expanduser() / f"build-{_digest(self._facts(start, first))}.npz"

    def _facts(self, start: Start, first: Scene) -> Iterator[Any]:
        """Yield the code, the settings, the pixels, and the first scene, which has the rest."""
        # Objects are saved as they are laid out, which any change to the code may alter.
        package = Path(__file__).parents[1]
        yield [np.fromfile(source, np.uint8) for source in sorted(package.rglob("*.py"))]
        yield repr(provenance([], start.options)), start.searches, start.inputs.kinds
        yield first.observations, first.stars, [each.unlisted for each in first.exposures.values()]
        yield [transform and transform.to_arrays() for transform in first.frames.transforms]
        if (prior := start.options.prior) is not None:
            yield Grid.from_epsf(prior), prior._wings, prior._terms, repr(prior.meta)
        yield [each.color for each in start.inputs.lists]
        yield first.without_stars().map(_pixel_digest)

    def save(self, state: Any) -> None:
        """Save the state in place of the last one."""
        nodes, arrays = self.codec.encode(state)
        outline = json.dumps({"version": _VERSION, "nodes": nodes}).encode()
        with atomic_path(self.path, overwrite=True) as draft:
            np.savez(draft, *arrays, outline=np.frombuffer(outline, np.uint8))

    def load(self, kind: type[State]) -> State | None:
        """Return the saved state, if there is one."""
        if not self.path.exists():
            return None
        try:
            with self.path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
                outline = json.loads(file["outline"].tobytes())
                arrays = [file[f"arr_{index}"] for index in range(len(file) - 1)]
            if outline["version"] != _VERSION:
                raise ValueError(f"it has version {outline['version']}")
            state = self.codec.decode(outline["nodes"], arrays)
            if not isinstance(state, kind):
                raise ValueError("it holds no build")
        except MemoryError:
            raise
        except Exception as error:  # Damage to a zip file can raise almost any kind.
            raise InputError(
                f"{self.path} is a damaged checkpoint ({error}); delete it to start anew"
            ) from None
        return state


def _digest(facts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for fact in facts:
        nodes, arrays = Codec([], {}).encode(fact)
        digest.update(json.dumps(nodes).encode())
        for array in arrays:
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:32]


def _pixel_digest(scene: Scene, k: int) -> str:
    image = scene.exposures[k].image()
    return _digest([image.data, image.mask, image.variance, image.base_variance, image.poisson])


def _sparse_matrix(arrays: Any, shape: tuple[int, int]) -> csr_array:
    matrix = csr_array(arrays, shape)
    matrix.check_format()
    return matrix


def prepare_folder(folder: PathLike) -> None:
    """Make the checkpoint folder, before any work is done."""
    try:
        Path(folder).expanduser().mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"checkpoint must be a folder: {folder}: {error.strerror}") from None
