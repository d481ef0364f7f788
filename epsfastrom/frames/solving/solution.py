"""Where every exposure lies in the reference frame, and how well its stars are measured."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.polynomial import invert_2x2
from epsfastrom.frames.distortion import Distortion
from epsfastrom.frames.scatter import Scatter
from epsfastrom.frames.solving.layout import FocalPlanes
from epsfastrom.frames.solving.notes import unseen_notes
from epsfastrom.frames.solving.positions import FrameError, PositionFit
from epsfastrom.frames.solving.terms import CHARGE, FrameModel, Term
from epsfastrom.frames.transform import FrameTransform


@dataclass(frozen=True, eq=False)
class FrameSolution:
    """The transformations of all exposures, as `solve_frames` refines them.

    Attributes
    ----------
    transforms : list
        A `FrameTransform` per exposure, None where it is left out.
    bands : ndarray
        The index of each exposure's filter. Positions are shared; fluxes are per filter.
    position_scatter, flux_scatter : Scatter
        How the true errors follow from the formal ones.
    planes, fit
        The chips and exposures of the kept images, and the solver's state.
    notes, warnings : tuple of str
        What the user should know.
    held : bool
        Whether the positions' transformations stay as they are.
    calibrated : bool
        Whether the throughputs and the noise stay too, so that only the stars are fitted.
    error : `FrameError` or None
        What the errors of the terms add to those of the stars.
    """

    transforms: list[FrameTransform | None]
    bands: Ints
    position_scatter: Scatter
    flux_scatter: Scatter
    planes: FocalPlanes
    fit: PositionFit | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    held: bool = False
    calibrated: bool = False
    error: FrameError | None = None

    @classmethod
    def start(
        cls,
        transforms: Sequence[FrameTransform | None],
        bands: ArrayLike | None = None,
        *,
        chips: ArrayLike | None = None,
        exposures: ArrayLike | None = None,
    ) -> "FrameSolution":
        """The solution that matching gives. The first transformation defines the frame.

        In a mosaic each "exposure" of this class is the image of one chip. Images with the same
        number in ``chips`` share a distortion, and those with the same in ``exposures`` were
        taken together.
        """
        n = len(transforms)
        if all(transform is None for transform in transforms):
            raise InputError("no exposure has a transformation")
        planes = FocalPlanes(transforms, chips, exposures)
        formal = Scatter(1.0, 0.0, np.ones(n))
        filters = np.zeros(n, dtype=int) if bands is None else np.asarray(bands, dtype=int)
        return cls(list(transforms), filters, formal, formal, planes)

    def part(self, transforms: Mapping[int, FrameTransform]) -> "FrameSolution":
        """Keep some exposures, with these transformations, and nothing that only a refit needs."""
        planes = copy.copy(self.planes)
        planes.geometries = []
        kept = [transforms.get(k) for k in range(len(self.transforms))]
        return replace(self, transforms=kept, planes=planes, fit=None, held=True)

    @property
    def solved_degree(self) -> int:
        """The highest of the chips' and the exposures' terms; -1 under close dithers."""
        if self.fit is None or self.fit.adjustment is None or self.planes.close:
            return -1
        used = self.fit.adjustment.sigma[: Term.WAVES].reshape(2, -1).any(axis=0)
        return int(np.flatnonzero(used).max(initial=0))

    def distortion(self, chips: Sequence[int | None]) -> Distortion | None:
        """What the exposures share, given each image's chip; None unless the dithers are wide."""
        if self.fit is None or not self.planes.wide:
            return None
        model, planes = self.fit.model, self.planes
        shared = (model.terms.owner < 0) & ~np.isin(model.terms.kind, CHARGE)
        scale = np.sqrt(abs(np.linalg.det(model.pointings[0])))
        at_rest = np.broadcast_to(np.diag([scale, scale, 1]), model.pointings.shape)
        model = FrameModel(model.terms, at_rest, model.amplitudes * shared)
        numbers = [chip for chip, t in zip(chips, self.transforms, strict=True) if t]
        maps = {}
        for chip in dict.fromkeys(numbers):
            images = np.flatnonzero(planes.chip == planes.chip[numbers.index(chip)]).tolist()
            maps[chip] = model.transform(
                max(images, key=lambda i: np.prod(planes.geometries[i].shape))
            )
        return Distortion(maps, tuple(unseen_notes(self.fit)))

    def predict(
        self, exposure: int, x: Floats, y: Floats, flux: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Raw pixel positions of reference positions, and d(pixel)/d(reference) as (n, 2, 2)."""
        transform = self._transform(exposure)
        x, y = transform.inverse(x, y, flux=flux)
        jacobian = invert_2x2(transform.jacobian(x, y).transpose(1, 2, 0))
        return x, y, np.ascontiguousarray(jacobian.transpose(2, 0, 1))

    def to_reference(
        self, exposure: int, x: Floats, y: Floats, flux: Floats
    ) -> tuple[Floats, Floats]:
        """Reference positions of stars at raw pixel positions."""
        return self._transform(exposure)(x, y, flux=flux)

    def position_error(self, formal: Floats, exposure: int | Ints) -> Floats:
        """The true error of a position along one axis, from the formal one."""
        scatter = self.position_scatter
        return np.hypot(scatter.scale * formal, scatter.floor) * scatter.excess[exposure]

    def flux_error(self, formal: Floats, flux: Floats, exposure: int | Ints) -> Floats:
        """The true error of a flux, from the formal one."""
        scatter = self.flux_scatter
        return np.hypot(scatter.scale * formal, scatter.floor * flux) * scatter.excess[exposure]

    def _transform(self, exposure: int) -> FrameTransform:
        if (transform := self.transforms[exposure]) is None:
            raise InputError(f"exposure {exposure} has no transformation")
        return transform
