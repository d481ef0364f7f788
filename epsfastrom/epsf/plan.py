"""How the ePSF of a build is to be solved for."""

from dataclasses import dataclass

from epsfastrom.model import EPSFGrid
from epsfastrom.model.conventions import table_radius

FIXED = "fixed"
"""The method of a run that only measures, with the prior as its ePSF."""


@dataclass(frozen=True)
class EPSFPlan:
    """The user's settings for the ePSF, and the sizes that follow from them and from the stars.

    Attributes
    ----------
    fwhm : tuple of float
        The minor and the major FWHM, from the moments of the stars.
    width : int
        The points along a side of the table that is solved for.
    stamp_half : int
        The pixels to each side of a star that sample it.
    """

    method: str
    prior: "EPSFGrid | None"
    grid_shape: tuple[int, int] | None
    per_exposure: bool | None
    aperture: float | None
    fwhm: tuple[float, float]
    oversampling: int
    width: int
    sky_annulus: tuple[float, float]
    stamp_half: int

    @property
    def learns_terms(self) -> bool:
        """Whether terms in colour and charge are sought. Those of a prior are held as they are."""
        return self.method == "least_squares" and (self.prior is None or self.prior._terms is None)

    @property
    def radius(self) -> float:
        """The table's half-width in pixels."""
        return table_radius(self.width, self.oversampling)
