"""What a build gives."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from astropy.table import QTable

from epsfastrom._utils.checks import check_integer
from epsfastrom._utils.files import PathLike
from epsfastrom.exceptions import InputError
from epsfastrom.frames import Distortion, FrameTransform
from epsfastrom.model import EPSFGrid
from epsfastrom.model.connect import read_registered, write_registered
from epsfastrom.pixel_phase.error import PixelPhaseError
from epsfastrom.results.classes import StarClass, star_classes
from epsfastrom.results.columns import with_unit
from epsfastrom.results.from_tables import matches_tables, scene_from_tables
from epsfastrom.results.light_curves import light_curves
from epsfastrom.results.originals import checked_original, row_of
from epsfastrom.results.verdict import summary_html, verdict_text
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.model_images import less_model, scene_image
from epsfastrom.scene.scene import Scene

__all__ = ["BuildResult"]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BuildResult:
    """The ePSF, the stars and the evidence of how far to trust them. Print it for the verdict.

    :ref:`conventions` lists the columns of the tables.

    Notes
    -----
    It holds no images, so its residuals and `~epsfastrom.measure_completeness` need them again.
    :doc:`/verdict` explains each line that it prints.

    Examples
    --------
    >>> from epsfastrom import IterativeEPSFBuilder
    >>> from epsfastrom.datasets import simulate_exposures
    >>> sim = simulate_exposures(n_stars=150, shape=(250, 250), dithers="2x2")
    >>> result = IterativeEPSFBuilder(gain=sim.gain, read_noise=sim.read_noise)(sim.images)
    >>> result.converged
    True
    >>> result.catalog.colnames[:9]
    ['id', 'x', 'y', 'flux', 'x_err', 'y_err', 'flux_err', 'n_used', 'flags']
    """

    epsf: EPSFGrid
    """The ePSF that the exposures share; with several filters or chips, the first one's."""

    catalog: QTable
    """A row per star: its mean position in the reference frame, and its mean flux."""

    measurements: QTable
    """A row per star per exposure, in that exposure's pixels."""

    transforms: list[FrameTransform | None]
    """From each exposure's pixels to the reference frame; None for an exposure left out."""

    distortion: Distortion | None = None
    """What wide dithers showed of the chips, for use on other exposures; or the one given."""

    history: QTable
    """A row per iteration, after row 0 for the centroids."""

    converged: bool
    """Whether the last iteration moved the stars by less than the tolerance."""

    pixel_phase: PixelPhaseError
    """The pixel-phase error that remains, with its uncertainty."""

    reserved_pixel_phase: PixelPhaseError | None
    """The same for the reserved stars, before they were let in; None if there were none."""

    exposures: QTable
    """A row per exposure: its scale, its scatter and whether its PSF differs."""

    filter_epsfs: dict[str, EPSFGrid]
    """The ePSF of each filter; empty unless ``filters`` was given."""

    chip_epsfs: dict[Any, EPSFGrid] = field(default_factory=dict)
    """The ePSF of each chip of a mosaic, by its number or, with ``filters``, by (chip, filter)."""

    exposure_epsfs: dict[int, EPSFGrid]
    """The corrected ePSF of each exposure; empty unless the corrections were adopted."""

    samplings: QTable
    """A few thousand of the pixels behind the ePSF, from stars near the field's centre."""

    wcs: Any
    """The `~astropy.wcs.WCS` of the reference frame, or None."""

    settings: dict[str, Any]
    """What the build used, whether it was given or chosen from the data."""

    warnings: tuple[str, ...]
    """Reasons for doubt. Each was also issued as an `~epsfastrom.EPSFWarning`."""

    notes: tuple[str, ...]
    """Choices that the build made."""

    rejected: QTable | None = None
    """A row per source that is no star, with its ``reason``; None in an older file."""

    @classmethod
    def read(cls, path: PathLike) -> "BuildResult":
        """Read what `write` saved.

        Parameters
        ----------
        path : str or path-like
            The file.

        Returns
        -------
        result : `BuildResult`
            The whole result.
        """
        result: BuildResult = read_registered(cls, path, "epsfastrom")
        return result

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save the whole result as one FITS file.

        Parameters
        ----------
        path : str or path-like
            The file.
        overwrite : bool, optional
            Whether to replace an existing file.
        """
        write_registered(self, path, "epsfastrom", overwrite=overwrite)

    def light_curves(self, ids: Any = None) -> QTable:
        """The flux of each star in each exposure that covers it, on the catalogue's scale.

        :doc:`/light_curves` describes the columns.

        Parameters
        ----------
        ids : int or array-like of int, optional
            The catalogue's ``id`` of the stars that are wanted. By default all.

        Returns
        -------
        `~astropy.table.QTable`
            The columns ``id``, ``exposure``, ``time``, ``filter``, ``flux``, ``flux_err`` and
            ``flags``, and ``time_bary`` if the stars' places on the sky are known. The rows are in
            the order of the ids, and then of the times.

        Examples
        --------
        >>> from epsfastrom import IterativeEPSFBuilder
        >>> from epsfastrom.datasets import simulate_exposures
        >>> sim = simulate_exposures(n_stars=150, shape=(250, 250), dithers="2x2")
        >>> result = IterativeEPSFBuilder(gain=sim.gain, read_noise=sim.read_noise)(sim.images)
        >>> curve = result.light_curves(10)
        >>> len(curve), bool(curve["flux"].std() < 3 * curve["flux_err"].mean())
        (4, True)
        """
        return light_curves(self, ids)

    def make_model_image(self, exposure: int = 0) -> Any:
        """The catalogue as an exposure shows it: with its frame, flux scale, ePSF and wings.

        There is no sky. A variable star has the flux that was measured in that exposure, and a
        moving star has the position too.

        Parameters
        ----------
        exposure : int, optional
            The row of ``exposures``, from 0. In a mosaic that is one chip of one exposure.

        Returns
        -------
        model : `~numpy.ndarray` or `~astropy.units.Quantity`
            In the unit of the fluxes.
        """
        return with_unit(
            scene_image(self._catalog_scene(exposure), exposure), self.catalog["flux"].unit
        )

    def make_residual_image(
        self, image: Any, exposure: int | None = None, *, chip: int | None = None, mask: Any = None
    ) -> Any:
        """An exposure less its model. The sky stays; masked and saturated pixels are NaN.

        Parameters
        ----------
        image : array, `~astropy.units.Quantity`, `~astropy.nddata.NDData` or path
            That exposure. One that shows other stars gives a warning.
        exposure : int, optional
            Its row of ``exposures``, from 0. By default the one with the file's name (and with
            this ``chip``, in a mosaic), or else 0.
        chip : int, optional
            Which chip of a file to read; by default the one that the result names.
        mask : array of bool, optional
            True for bad pixels, besides the image's own.

        Returns
        -------
        residual : `~numpy.ndarray` or `~astropy.units.Quantity`
            In the unit of the image.
        """
        exposure = row_of(self, image, exposure, chip)
        pixels = checked_original(self, exposure, image, chip, mask)
        return less_model(pixels, scene_image(self._catalog_scene(exposure), exposure, pixels))

    @cached_property
    def _star_classes(self) -> list[StarClass]:
        return star_classes(self)

    def _keep(self, scene: Scene) -> None:
        """Keep a scene, whose first stars are the catalogue's, without its pixels."""
        changing = scene.stars.has(StarFlag.MOVING | StarFlag.VARIABLE)
        rows = scene.observations[changing[scene.observations.star]]
        scene = scene.with_each(read=dict.fromkeys(scene.exposures))
        published = scene_from_tables(self)
        scene = replace(
            scene, observations=rows, psfs=published.psfs, frames=published.frames, rejected=()
        )
        object.__setattr__(self, "_kept", (scene, len(self.catalog)))

    def _kept_scene(self) -> Scene | None:
        """Give the scene of the build, unless there is none or the catalogue has been changed."""
        scene, n_stars = vars(self).get("_kept") or (None, 0)
        if scene is None or n_stars != len(self.catalog) or not matches_tables(scene, self):
            return None
        return scene

    def _edited_scene(self) -> Scene:
        """Give the scene of the tables, with the build's shifts by colour, which no table holds."""
        scene = scene_from_tables(self)
        if "_kept" not in vars(self):
            return scene
        built = vars(self)["_kept"][0].exposures
        return scene.with_each(color_shift={k: built[k].color_shift for k in scene.exposures})

    def _catalog_scene(self, exposure: int) -> Scene:
        """Give the scene of the catalogue's stars, for an exposure that the user has named."""
        k = check_integer("exposure", exposure, low=0, high=len(self.transforms) - 1)
        if self.transforms[k] is None:
            raise InputError(f"exposure {k} was left out of the build, so it has no model")
        scene = self._kept_scene() or self._edited_scene()
        return replace(scene, stars=scene.stars[: len(self.catalog)])

    def _images_of(self, chip: int | None = None) -> dict[int, FrameTransform]:
        """The transformations of the images that were used: of a mosaic, those of one chip."""
        kept = {k: transform for k, transform in enumerate(self.transforms) if transform}
        if not self.chip_epsfs:
            return kept
        chips = self.exposures["chip"]
        return {k: kept[k] for k in kept if chips[k] == (chip or chips[0])}

    def __str__(self) -> str:
        return verdict_text(self)

    def __repr__(self) -> str:
        noun = "chip images" if self.chip_epsfs else "exposure(s)"
        return f"<BuildResult: {len(self.catalog)} stars in {len(self.exposures)} {noun}>"

    def _repr_html_(self) -> str:
        return summary_html(self)
