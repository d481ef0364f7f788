"""A whole `BuildResult` in one FITS file. Importing this module registers the format."""

from typing import Any

from astropy.io import fits, registry

from epsfastrom._utils.files import PathLike
from epsfastrom.exceptions import InputError
from epsfastrom.frames import Distortion, FrameTransform
from epsfastrom.io.container import Container, is_container, opened_container, write_container
from epsfastrom.io.epsf_files.native import pack_epsf, unpack_epsf
from epsfastrom.io.packed_arrays import pack_arrays, unpack_arrays
from epsfastrom.io.saved_scene import pack_scene, unpack_scene
from epsfastrom.io.saved_tables import pack_table, unpack_table
from epsfastrom.io.sources import identifier
from epsfastrom.pixel_phase.error import PixelPhaseError
from epsfastrom.results.from_tables import scene_from_tables
from epsfastrom.results.headers import complete_older_table
from epsfastrom.results.result import BuildResult

_KIND = "RESULT"
_TABLES = ("catalog", "measurements", "exposures", "history", "samplings")
_EPSF_DICTS = ("filter_epsfs", "exposure_epsfs")
_ERRORS = ("pixel_phase", "reserved_pixel_phase")
_TEXTS = ("warnings", "notes")
_TRANSFORMS = "TRANSFORMS"
_VERSION_1_ARRAYS = {"shape", "row_shift", "distortion", "table", "sky", "polynomial", "flux_scale"}
_HARMLESS_ARRAYS = {"origin"}
"""Those that the first release can ignore."""


def write_result(result: BuildResult, path: PathLike, *, overwrite: bool = False) -> None:
    """Save every part of a result. The file is also an ePSF file."""
    hdus: list[Any] = []
    manifest: dict[str, Any] = {"epsf": pack_epsf(result.epsf, hdus)}
    for name in _TABLES:
        manifest[name] = pack_table(getattr(result, name), name, hdus)
    for name in _EPSF_DICTS:
        # Pairs, because the keys of a JSON object can only be strings.
        manifest[name] = [(key, pack_epsf(e, hdus)) for key, e in getattr(result, name).items()]
    if result.chip_epsfs:
        manifest["chip_epsfs"] = [(key, pack_epsf(e, hdus)) for key, e in result.chip_epsfs.items()]
    for name in _ERRORS:
        error = getattr(result, name)
        manifest[name] = None if error is None else error.to_dict()
    maps = {} if result.distortion is None else result.distortion._maps
    entries = _pack_transforms([*result.transforms, *maps.values()], hdus)
    manifest["transforms"] = entries[: len(result.transforms)]
    if result.distortion is not None:
        own = entries[len(result.transforms) :]
        manifest["distortion"] = {
            "chips": list(maps),
            "maps": own,
            "notes": result.distortion.notes,
            "detectors": list(result.distortion._detectors.items()),
        }
    manifest["wcs"] = None if result.wcs is None else _pack_wcs(result.wcs)
    manifest |= {name: getattr(result, name) for name in ("converged", "settings", *_TEXTS)}
    newer = any(entry and set(entry) - _VERSION_1_ARRAYS - _HARMLESS_ARRAYS for entry in entries)
    version = 2 if newer or maps or result.chip_epsfs or result.epsf._wings is not None else 1
    if result.rejected is not None:
        manifest["rejected"] = pack_table(result.rejected, "rejected", hdus)
        version = 3
        if (scene := result._kept_scene()) is not None:
            manifest["scene"] = pack_scene(scene, hdus)
    write_container(path, _KIND, hdus, manifest, overwrite=overwrite, version=version)


def read_result(source: Any) -> BuildResult:
    """Read what `write_result` saved."""
    with opened_container(source) as file:
        manifest = file.manifest
        epsf = unpack_epsf(manifest["epsf"], file)
        if file.kind != _KIND:
            raise InputError("this file holds an ePSF but no result; open it with EPSFGrid.read")
        parts: dict[str, Any] = {name: unpack_table(manifest[name], file) for name in _TABLES}
        complete_older_table(parts["exposures"], epsf.meta.get("instrument"))
        for name in _EPSF_DICTS:
            parts[name] = {key: unpack_epsf(entry, file) for key, entry in manifest[name]}
        parts["chip_epsfs"] = {
            tuple(key) if isinstance(key, list) else key: unpack_epsf(entry, file)
            for key, entry in manifest.get("chip_epsfs", ())
        }
        for name in _ERRORS:
            parts[name] = manifest[name] and PixelPhaseError.from_dict(manifest[name])
        parts |= {name: tuple(manifest[name]) for name in _TEXTS}
        if "rejected" in manifest:
            parts["rejected"] = unpack_table(manifest["rejected"], file)
        result = BuildResult(
            epsf=epsf,
            transforms=_unpack_transforms(manifest["transforms"], file),
            distortion=_unpack_distortion(file) if "distortion" in manifest else None,
            wcs=manifest["wcs"] and _unpack_wcs(manifest["wcs"]),
            converged=manifest["converged"],
            settings=manifest["settings"],
            **parts,
        )
        if "scene" in manifest:
            result._keep(unpack_scene(manifest["scene"], file, scene_from_tables(result)))
        return result


def read_distortion(source: Any) -> Distortion:
    """Read only the distortion of a result."""
    with opened_container(source) as file:
        if "distortion" not in file.manifest:
            raise InputError(
                "it holds no distortion: only a build with wide dithers solves for one"
            )
        return _unpack_distortion(file)


def _unpack_distortion(file: Container) -> Distortion:
    entry = file.manifest["distortion"]
    maps: Any = zip(entry["chips"], _unpack_transforms(entry["maps"], file), strict=True)
    return Distortion(dict(maps), tuple(entry["notes"]), dict(entry["detectors"]))


def _pack_transforms(transforms: list[FrameTransform | None], hdus: list[Any]) -> list[Any]:
    arrays = [None if transform is None else transform.to_arrays() for transform in transforms]
    return pack_arrays(arrays, _TRANSFORMS, ">f8", hdus)


def _unpack_transforms(entries: list[Any], file: Container) -> list[FrameTransform | None]:
    groups = unpack_arrays(entries, _TRANSFORMS, float, file)
    return [arrays and FrameTransform.from_arrays(arrays) for arrays in groups]


def _pack_wcs(wcs: Any) -> dict[str, Any]:
    from astropy.wcs import WCSHDO_P17, WCSHDO_all

    header = wcs.to_header_string(relax=WCSHDO_all | WCSHDO_P17)
    return {"header": header.rstrip(), "pixel_shape": wcs.pixel_shape}


def _unpack_wcs(entry: dict[str, Any]) -> Any:
    from astropy.wcs import WCS

    wcs = WCS(fits.Header.fromstring(entry["header"]), fix=False)
    wcs.pixel_shape = entry["pixel_shape"]
    return wcs


registry.register_identifier("epsfastrom", BuildResult, identifier(is_container), force=True)
registry.register_reader("epsfastrom", BuildResult, read_result, force=True)
registry.register_writer("epsfastrom", BuildResult, write_result, force=True)
registry.register_identifier("epsfastrom", Distortion, identifier(is_container), force=True)
registry.register_reader("epsfastrom", Distortion, read_distortion, force=True)
