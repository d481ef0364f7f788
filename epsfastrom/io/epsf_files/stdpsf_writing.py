"""Writing STDPSF files that both hst1pass and photutils read."""

import gzip
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.files import PathLike, atomic_path
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.exposure.cameras import camera_name
from epsfastrom.io.epsf_files.fidelity import FLUX_LIMIT, Loss, measure_loss
from epsfastrom.io.epsf_files.stacked_nodes import stacked_nodes
from epsfastrom.io.epsf_files.stdpsf import OVERSAMPLING, UNUSED, chip_part
from epsfastrom.io.stacking import STACKS, Stack, find_stack
from epsfastrom.model import EPSFGrid
from epsfastrom.model.conventions import sample_table, table_offsets

_SHAPE = (101, 101)
_REACH = (_SHAPE[0] - 1) / (2 * OVERSAMPLING)
_SLOTS = 10
_BLOCK = 2880
# photutils takes a file with this many planes for WFPC2, UVIS or ACS, and splits it into chips.
_MISTAKEN_COUNTS = (36, 56, 90)


class _Library(NamedTuple):
    """The content of a file, with 1-based positions, and how far it is from what was given."""

    tables: Floats
    x: list[int]
    y: list[int]
    loss: Loss


def write_stdpsf(
    epsf: "EPSFGrid | Mapping[int, EPSFGrid]", path: PathLike, *, overwrite: bool = False
) -> None:
    """Write the ePSF of one chip, or those of a whole camera, as an STDPSF file.

    Tables are resampled to 101x101 points at 4 per pixel, and are not rescaled.

    Parameters
    ----------
    epsf : `~epsfastrom.EPSFGrid` or dict
        One ePSF, with up to 10 fiducials along each axis, which are rounded to whole pixels.
        Or an ePSF for every chip number of WFPC2, ACS/WFC or WFC3/UVIS, with that name in
        ``meta["instrument"]``. These are stacked in one frame, as hst1pass needs them: at the
        fiducials of the camera's library files if that loses nothing, and otherwise at their own.
    path : str or path-like
        Where to write.
    overwrite : bool, optional
        Whether an existing file may be replaced.

    Warns
    -----
    EPSFWarning
        If more than 0.1 % of the flux lies beyond the 12.5 pixels that the format holds,
        or if its grid and sampling move a star by over 0.001 pixel or change its flux by 0.1 %.
        Also if the ePSF has terms in colour or brightness, which the format lacks.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from epsfastrom import EPSFGrid
    >>> from epsfastrom.io import write_stdpsf
    >>> dy, dx = np.mgrid[-12:13, -12:13] / 4
    >>> epsf = EPSFGrid(np.exp(-(dx**2 + dy**2)) / np.pi, meta={"instrument": "WFC3/UVIS"})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_stdpsf({1: epsf, 2: epsf}, f"{folder}/uvis.fits")
    ...     EPSFGrid.read(f"{folder}/uvis.fits", chip=2).data.shape
    (4, 7, 101, 101)
    """
    epsfs = list(epsf.values()) if isinstance(epsf, Mapping) else [epsf]
    if not epsfs or not all(isinstance(each, EPSFGrid) for each in epsfs):
        raise InputError("epsf must be an EPSFGrid, or a dict from chip numbers to EPSFGrids")
    normalizations = sorted({each.normalization for each in epsfs})
    if len(normalizations) > 1:
        raise InputError(f"the chips' normalizations differ: {' and '.join(normalizations)}")
    cards: dict[str, Any] = {"EPSFVER": 1, "EPSFNORM": normalizations[0]}
    filters = {str(each.meta.get("filter") or "") for each in epsfs}
    if len(filters) == 1 and _fits_in_a_card(name := filters.pop()):
        cards["FILTER"] = name
    library = _stack_chips(epsf, cards) if isinstance(epsf, Mapping) else _single_chip(epsf, cards)
    if losses := _describe_losses(epsfs, library.loss):
        warnings.warn(losses, EPSFWarning, stacklevel=2)
    if terms := next((each._terms for each in epsfs if each._terms), None):
        warnings.warn(terms.loss("an STDPSF file"), EPSFWarning, stacklevel=2)
    content = _header(library.x, library.y, cards) + library.tables.astype(">f4").tobytes()
    content += bytes(-len(content) % _BLOCK)
    with atomic_path(path, overwrite=overwrite) as draft:
        draft.write_bytes(gzip.compress(content) if draft.suffix == ".gz" else content)


def _single_chip(epsf: EPSFGrid, cards: dict[str, Any]) -> _Library:
    """The file of one ePSF. Added fiducials are recorded in ``cards``."""
    nodes = [_whole_pixels(epsf.y_fiducials, "y"), _whole_pixels(epsf.x_fiducials, "x")]
    tables = np.array([[_resampled(t, epsf.oversampling) for t in row] for row in epsf.data])
    for axis, key in ((0, "EXTRAY"), (1, "EXTRAX")):
        own, other = nodes[axis], nodes[1 - axis]
        # A fiducial that changes no value gives photutils the two per axis that it needs, or a
        # number of planes that it does not mistake.
        if len(own) == 1 and len(other) > 1:
            position = own[0] + (1 if own[0] + 1 < UNUSED else -1)
            index = int(position > own[0])
            extra = tables.take(0, axis)
        elif len(own) * len(other) in _MISTAKEN_COUNTS and len(own) < _SLOTS:
            index = int(np.argmax(np.diff(own))) + 1
            low, high = own[index - 1 : index + 1]
            if high - low < 2:
                continue
            position = (low + high) // 2
            share = (position - low) / (high - low)
            extra = (1 - share) * tables.take(index - 1, axis) + share * tables.take(index, axis)
        else:
            continue
        tables = np.insert(tables, index, extra, axis)
        own.insert(index, position)
        cards[key] = index + 1
    y, x = nodes
    if find_stack(x, y):
        raise InputError(f"in an STDPSF file, 1-based y fiducials at {y} would mean several chips")
    return _Library(tables, x, y, _loss(epsf, tables, np.array(x), np.array(y)))


def _stack_chips(epsfs: Mapping[int, EPSFGrid], cards: dict[str, Any]) -> _Library:
    """The file of a camera. If its fiducials do not tell which, ``cards`` gets the name."""
    stacks = {stack.instrument: stack for stack in STACKS if len(stack.x_nodes) <= _SLOTS}
    instruments = [str(camera_name(epsf.meta)) for epsf in epsfs.values()]
    stack = stacks.get(instruments[0])
    if stack is None or len(set(instruments)) > 1:
        raise InputError(
            f'to be stacked, all chips need one of {list(stacks)} as meta["instrument"], '
            f"not {instruments}"
        )
    numbers = list(range(1, len(stack.chips) + 1))
    if set(epsfs) != set(numbers):
        raise InputError(f"{stack.instrument} needs the chips {numbers}, not {list(epsfs)}")
    # Other programs know the usual layout best, so it is left only for the sake of accuracy.
    usual = _stacked(epsfs, stack, list(stack.x_nodes), list(stack.y_nodes))
    if usual.loss.severity <= 1:
        return usual
    own = _stacked(epsfs, stack, *stacked_nodes(epsfs, stack, _SLOTS))
    if own.loss.severity >= usual.loss.severity:
        return usual
    cards["STACKED"] = stack.instrument
    return own


def _stacked(epsfs: Mapping[int, EPSFGrid], stack: Stack, x: list[int], y: list[int]) -> _Library:
    tables = np.empty((len(y), len(x), *_SHAPE))
    losses = []
    for number, epsf in epsfs.items():
        columns, rows, corner = chip_part(stack, number, len(x), len(y))
        on_chip = np.array(x)[columns] - corner[0], np.array(y)[rows] - corner[1]
        for j, y_node in zip(rows, on_chip[1], strict=True):
            for i, x_node in zip(columns, on_chip[0], strict=True):
                local = epsf.local_table(x_node - 1, y_node - 1)
                tables[j, i] = _resampled(local, epsf.oversampling)
        losses.append(_loss(epsf, tables[np.ix_(rows, columns)], *on_chip))
    return _Library(tables, x, y, max(losses, key=lambda loss: loss.severity))


def _loss(epsf: EPSFGrid, tables: Floats, x: Floats, y: Floats) -> Loss:
    """What a chip loses as these tables, at these 1-based positions."""
    saved = EPSFGrid(
        tables,
        x_fiducials=x - 1,
        y_fiducials=y - 1,
        oversampling=OVERSAMPLING,
        normalization="unknown",
    )
    return measure_loss(epsf, saved)


def _whole_pixels(fiducials: Floats, axis: str) -> list[int]:
    positions = np.floor(fiducials + 1.5)
    if (
        positions.size > _SLOTS
        or not 0 <= positions[0] <= positions[-1] < UNUSED
        or (np.diff(positions) == 0).any()
    ):
        raise InputError(
            f"an STDPSF file holds up to {_SLOTS} fiducials along {axis}, at distinct whole pixels "
            f"from -1 to {UNUSED - 2}, so it cannot hold {fiducials.tolist()}"
        )
    return positions.astype(int).tolist()


def _resampled(table: Floats, oversampling: int) -> Floats:
    values = sample_table(table, oversampling, *table_offsets(_SHAPE, OVERSAMPLING))[0]
    # The spline's rounding errors are far below float32, except where the table holds zeros.
    return np.where(np.abs(values) < 1e-15 * np.abs(table).max(), 0, values)


def _describe_losses(epsfs: list[EPSFGrid], loss: Loss) -> str:
    """What the user must be told, if anything."""
    parts = []
    if cropped := max(map(_cropped_flux, epsfs)):
        parts.append(f"ends {_REACH} px from the star, which leaves out {cropped:.1%} of the flux")
    if loss.severity > 1:
        parts.append(
            f"moves stars by up to {loss.shift:.2g} px and changes their fluxes by up to "
            f"{loss.flux:.2%}, because {loss.cause}"
        )
    advice = "the package's own format loses nothing"
    return f"the STDPSF file {', and '.join(parts)}; {advice}" if parts else ""


def _cropped_flux(epsf: EPSFGrid) -> float:
    """The flux beyond the format's reach, or 0 if that is negligible."""
    mean = epsf.data.mean(axis=(0, 1))
    lost = mean[np.abs(table_offsets(mean.shape, epsf.oversampling)).max(axis=0) > _REACH].sum()
    return float(lost) / epsf.oversampling**2 if lost > FLUX_LIMIT * abs(mean.sum()) else 0.0


def _fits_in_a_card(text: str) -> bool:
    return 0 < len(text) <= 32 and text.isascii() and text.isprintable()


def _header(x: list[int], y: list[int], extra: dict[str, Any]) -> bytes:
    """One block, as hst1pass needs it: with all twenty positions, and a small s in NXPSFs."""
    cards: dict[str, Any] = {"SIMPLE": True, "BITPIX": -32, "NAXIS": 3}
    cards |= {"NAXIS1": _SHAPE[1], "NAXIS2": _SHAPE[0], "NAXIS3": len(x) * len(y)}
    cards |= {"BSCALE": 1.0, "BZERO": 0.0, "NXPSFS": len(x), "NYPSFS": len(y)}
    for prefix, positions in (("IPSFX", x), ("JPSFY", y)):
        slots = positions + [UNUSED] * (_SLOTS - len(positions))
        cards |= {f"{prefix}{slot:02d}": position for slot, position in enumerate(slots, 1)}
    text = fits.Header(list((cards | extra).items())).tostring()
    return text.replace("PSFS  =", "PSFs  =", 2).encode("ascii")
