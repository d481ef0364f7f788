"""The ePSF model."""

import copy
import warnings
from typing import TYPE_CHECKING, Any, Self

import astropy.units as u
import numpy as np
from astropy.io import registry
from astropy.modeling import Fittable2DModel, Parameter
from numpy.typing import ArrayLike

from epsfastrom._kernels import Spline, evaluate
from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.checks import check_number
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.model.connect import EPSFGridRead, EPSFGridWrite
from epsfastrom.model.conventions import sample_table
from epsfastrom.model.group_cache import apparent_class
from epsfastrom.model.photutils_models import make_photutils_model, read_photutils_model
from epsfastrom.model.tables import (
    NORMALIZATIONS,
    Tables,
    check_oversampling,
    check_shape,
    warn_if_misnormalized,
)
from epsfastrom.model.terms import Terms
from epsfastrom.model.wings import Wings

if TYPE_CHECKING:
    from astropy.convolution import Kernel2D

_PLAIN = (np.ndarray, np.float64, float)


class EPSFGrid(Fittable2DModel):
    """An effective PSF that varies over the chip.

    Each value is the fraction of a star's flux that falls in a whole pixel whose centre lies at
    that offset from the star. Values are bicubic within a table, bilinear between the tables'
    fiducial positions, constant beyond the outermost fiducials, and zero outside the table.

    Parameters
    ----------
    data : array-like
        Tables of shape (y fiducials, x fiducials, ny, nx), or one of shape (ny, nx), with the
        star at the middle, ``((nx - 1) / 2, (ny - 1) / 2)``. They are never rescaled.
    x_fiducials, y_fiducials : array-like, optional
        The tables' increasing positions in 0-based pixels; needed for an axis with several.
    oversampling : int or (int, int), optional
        Table points per pixel; the same along both axes.
    normalization : {"5x5", "r5.5", "unknown"}, optional
        A record of where unit flux lies: in the central 5x5 pixels, or within 5.5 pixels.
    meta : dict, optional
        Plain values, lists and dicts, which are saved with the ePSF.
    flux, x_0, y_0 : float or `~astropy.units.Quantity`, optional
        The star's flux, and its position in pixels, which also selects the local ePSF.
    **kwargs
        As for any astropy model, such as ``name``, ``fixed`` and ``bounds``.

    Warns
    -----
    EPSFWarning
        If the values cannot be fractions of the flux, as when an oversampled table sums to 1,
        unless ``normalization`` is "unknown".

    Notes
    -----
    The ePSF [1]_ already includes the pixel's response, so it is evaluated, never integrated. A
    built one may also carry wings, out to ``meta["wings_radius"]``. They are saved with it, and
    this package's fits and model images draw them, but calling the model gives only the tables.
    The same holds for its terms in colour and brightness, which `for_star` adds to the tables.

    References
    ----------
    .. [1] Anderson, J. & King, I. R. 2000, PASP 112, 1360, https://doi.org/10.1086/316632

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.modeling.fitting import TRFLSQFitter
    >>> from epsfastrom import EPSFGrid
    >>> dy, dx = np.mgrid[-12:13, -12:13] / 4
    >>> table = np.exp(-(dx**2 + dy**2)) / np.pi
    >>> y, x = np.mgrid[:9, :9]
    >>> image = EPSFGrid(table, flux=500, x_0=4.3, y_0=3.8)(x, y)
    >>> TRFLSQFitter()(EPSFGrid(table, flux=300, x_0=4, y_0=4), x, y, image).parameters.round(3)
    array([500. ,   4.3,   3.8])
    """

    flux = Parameter(default=1, description="The star's flux")
    x_0 = Parameter(default=0, description="The star's x position, in pixels")
    y_0 = Parameter(default=0, description="The star's y position, in pixels")

    # Otherwise astropy would take the type annotations of `evaluate` for units.
    input_units = None
    return_units = None

    _wings: Wings | None = None
    _terms: Terms | None = None

    read = registry.UnifiedReadWriteMethod(EPSFGridRead)
    write = registry.UnifiedReadWriteMethod(EPSFGridWrite)

    def __init__(
        self,
        data: ArrayLike,
        *,
        x_fiducials: ArrayLike | None = None,
        y_fiducials: ArrayLike | None = None,
        oversampling: int | tuple[int, int] = 4,
        normalization: str = "5x5",
        meta: dict[str, Any] | None = None,
        flux: Any = 1,
        x_0: Any = 0,
        y_0: Any = 0,
        **kwargs: Any,
    ) -> None:
        if normalization not in NORMALIZATIONS:
            raise InputError(
                f"normalization must be one of {NORMALIZATIONS}, not {normalization!r}"
            )
        self._tables = Tables(data, x_fiducials, y_fiducials, oversampling)
        self._normalization = normalization
        if normalization != "unknown":
            warn_if_misnormalized(self._tables, stacklevel=2)
        super().__init__(flux, x_0, y_0, meta=copy.deepcopy(meta), **kwargs)

    @property
    def data(self) -> Floats:
        """The read-only tables, of shape (y fiducials, x fiducials, ny, nx)."""
        return self._tables.data

    @property
    def x_fiducials(self) -> Floats:
        """The x positions of the tables, in 0-based pixels."""
        return self._spline.x_fiducials

    @property
    def y_fiducials(self) -> Floats:
        """The y positions of the tables, in 0-based pixels."""
        return self._spline.y_fiducials

    @property
    def oversampling(self) -> int:
        """Table points per pixel."""
        return self._spline.oversampling

    @property
    def normalization(self) -> str:
        """Where unit flux lies: "5x5", "r5.5" or "unknown"."""
        return self._normalization

    @property
    def radius(self) -> float:
        """The half-width of a table in pixels, along its shorter axis."""
        return (min(self.data.shape[2:]) - 1) / (2 * self.oversampling)

    @property
    def _spline(self) -> Spline:
        return self._tables.spline

    def evaluate(self, x: Any, y: Any, flux: Any, x_0: Any, y_0: Any) -> Any:
        """The star's value in the pixels centred at (x, y)."""
        return flux * self._sample(x, y, x_0, y_0)[0]

    def fit_deriv(self, x: Any, y: Any, flux: Any, x_0: Any, y_0: Any) -> list[Any]:
        """The derivatives of `evaluate` with respect to ``flux``, ``x_0`` and ``y_0``."""
        value, along_x, along_y = self._sample(x, y, x_0, y_0)
        return [value, flux * along_x, flux * along_y]

    def _sample(self, *coordinates: Any) -> Floats:
        arrays = [c if type(c) in _PLAIN else _in_pixels(c) for c in coordinates]
        rows = np.empty((4, *np.broadcast(*arrays).shape))
        rows[0], rows[1], rows[2], rows[3] = arrays
        return evaluate(self._spline, *rows.reshape(4, -1)).reshape(3, *rows.shape[1:])

    def bounding_box(self) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        """The table and half a step around it, as ((y_low, y_high), (x_low, x_high))."""
        dy, dx = (n / (2 * self.oversampling) for n in self.data.shape[2:])
        if self.x_0.unit is not None:
            dy, dx = dy * u.pix, dx * u.pix
        return (self.y_0 - dy, self.y_0 + dy), (self.x_0 - dx, self.x_0 + dx)

    def _parameter_units_for_data_units(
        self, inputs_unit: dict[str, Any], outputs_unit: dict[str, Any]
    ) -> dict[str, Any]:
        x, y = (inputs_unit[name] for name in self.inputs)
        return {"x_0": x, "y_0": y, "flux": outputs_unit[self.outputs[0]]}

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return apparent_class(self)

    def __reduce__(self) -> tuple[Any, ...]:
        # The default insists that ``__class__`` be the type.
        return object.__new__, (type(self),), vars(self)

    def copy(self) -> Self:
        """A model with its own parameters, constraints and metadata, which shares the tables."""
        return copy.deepcopy(self, {id(self._wings): self._wings})

    def _set_terms(self, terms: Terms | None) -> None:
        if self._terms is not None:
            self.meta.pop("terms", None)
            self.meta.pop("color", None)
        self._terms = terms
        if terms is not None:
            self.meta["terms"] = terms.names
            if terms.color is not None:
                self.meta["color"] = terms.color_name

    def for_star(self, *, color: float | None = None, electrons: float | None = None) -> Self:
        """The plain ePSF of a star of one colour and one brightness.

        A built ePSF may have terms in either, which ``meta["terms"]`` lists. Calling the model
        leaves them out, and so gives the ePSF of a faint star of the typical colour. See
        :doc:`/color`.

        Parameters
        ----------
        color : float, optional
            A value of the kind that the build's catalogue has in its column ``color`` or
            ``width``. By default the typical one.
        electrons : float, optional
            The star's flux in electrons or, if the build knew no gain, in the unit of its data.
            By default the star is faint.

        Returns
        -------
        `EPSFGrid`
            It has no terms. Its unit of flux is the same as this ePSF's, so the sum of its central
            pixels need not be 1.

        Warns
        -----
        EPSFWarning
            If a value lies beyond the range that its term covers. The end of that range is used.

        Examples
        --------
        >>> from epsfastrom import IterativeEPSFBuilder
        >>> from epsfastrom.datasets import simulate_exposures
        >>> sim = simulate_exposures(n_stars=200, shape=(300, 300), dithers=4, brighter_fatter=2e-6)
        >>> epsf = IterativeEPSFBuilder(gain=sim.gain, read_noise=sim.read_noise)(sim.images).epsf
        >>> epsf.meta["terms"]
        ['brightness']
        >>> bool(epsf.for_star(electrons=40_000).data.max() < epsf.data.max())
        True
        """
        if color is not None:
            color = check_number("color", color, low=-np.inf)
        if electrons is not None:
            electrons = check_number("electrons", electrons, allow_low=True)
        plain = self.copy()
        plain._set_terms(None)
        if self._terms is not None:
            plain._tables = self._terms.applied(self._tables, color, electrons)
            if "total_flux" in plain.meta:
                plain.meta["total_flux"] = float(plain._total_fluxes().mean())
        return plain

    def local_table(self, x: float, y: float) -> Floats:
        """The table at a place on the chip.

        Parameters
        ----------
        x, y : float
            The place, in 0-based pixels.

        Returns
        -------
        `~numpy.ndarray`
            The blend of the tables around it, of shape (ny, nx).
        """
        return self._tables.blend(*_checked_place(x, y))

    def total_flux(self, x: ArrayLike, y: ArrayLike, radius: float | None = None) -> Floats:
        """The aperture correction: the light of a star of unit flux, as far out as it is known.

        That is the edge of the table, or of the wings. See :ref:`conventions`.

        Parameters
        ----------
        x, y : array-like
            Places on the chip, in 0-based pixels.
        radius : float, optional
            Count only the light within a circle of so many pixels, such as the aperture that a
            zero point refers to. It must lie within the table or the wings.

        Returns
        -------
        `~numpy.ndarray`
            The factor for the flux of a star at each place. NaN or a masked place gives NaN.

        Examples
        --------
        >>> import numpy as np
        >>> from epsfastrom import EPSFGrid
        >>> dy, dx = np.mgrid[-12:13, -12:13] / 4
        >>> EPSFGrid(np.exp(-(dx**2 + dy**2)) / np.pi).total_flux([10, 20], 5).round(3)
        array([1., 1.])
        >>> round(float(EPSFGrid(np.exp(-(dx**2 + dy**2)) / np.pi).total_flux(10, 5, radius=1)), 2)
        0.63
        """
        if radius is not None:
            in_pixels = isinstance(radius, u.Quantity) and radius.unit == u.pix
            radius = getattr(radius, "value", radius) if in_pixels else radius
            radius = check_number("radius, in pixels,", radius, high=self._reach)
        try:
            x, y = np.broadcast_arrays(*(_filled_pixels(each) for each in (x, y)))
        except (TypeError, ValueError) as problem:
            raise InputError(f"x and y must be pixels, in matching shapes: {problem}") from None
        wings = 0 if self._wings is None else self._wings.light_beyond(self.radius, radius)
        light = self._tables.light(x, y, radius) + wings
        return np.where(np.isnan(x) | np.isnan(y), np.nan, light)[()]

    @property
    def _reach(self) -> float:
        """The largest radius within which the light is known."""
        return self.radius if self._wings is None else max(self.radius, self._wings.radius)

    def _total_fluxes(self) -> Floats:
        """At the fiducials."""
        return self.total_flux(self.x_fiducials, self.y_fiducials[:, None])

    def to_kernel(self, x: float, y: float, oversampling: int = 1) -> "Kernel2D":
        """The ePSF at a place on the chip, as a convolution kernel.

        Parameters
        ----------
        x, y : float
            The place, in 0-based pixels.
        oversampling : int, optional
            Kernel elements per pixel, whatever the tables' own oversampling is.

        Returns
        -------
        `~astropy.convolution.Kernel2D`
            Odd in size, with the star on the middle element. It holds the ePSF, pixel response
            included, divided by ``oversampling**2``, so its sum is the flux within the table.
            Its ``normalize`` method makes that 1.

        Examples
        --------
        >>> import numpy as np
        >>> from epsfastrom import EPSFGrid
        >>> dy, dx = np.mgrid[-12:13, -12:13] / 4
        >>> kernel = EPSFGrid(np.exp(-(dx**2 + dy**2)) / np.pi).to_kernel(0, 0, oversampling=3)
        >>> kernel.shape, round(float(kernel.array.sum()), 3)
        ((19, 19), 1.0)
        """
        from astropy.convolution import Kernel2D

        factor = check_oversampling(oversampling)
        ny, nx = ((n - 1) * factor // (2 * self.oversampling) for n in self.data.shape[2:])
        check_shape((1, 1, max(2 * ny + 1, 4), max(2 * nx + 1, 4)))
        # Slightly inward, lest rounding put the outermost elements beyond the table.
        dy, dx = np.mgrid[-ny : ny + 1, -nx : nx + 1] * ((1 - 1e-14) / factor)
        values = sample_table(self.local_table(x, y), self.oversampling, dx, dy)[0]
        return Kernel2D(array=values / factor**2)

    def to_photutils(self) -> Any:
        """The same model, with the same parameters and constraints, in photutils' classes.

        Returns
        -------
        `~photutils.psf.GriddedPSFModel` or `~photutils.psf.ImagePSF`
            The second if there is only one table.

        Warns
        -----
        EPSFWarning
            If the ePSF has terms in colour or brightness, which are lost; see `for_star`.

        Examples
        --------
        >>> import numpy as np
        >>> from epsfastrom import EPSFGrid
        >>> dy, dx = np.mgrid[-12:13, -12:13] / 4
        >>> model = EPSFGrid(np.exp(-(dx**2 + dy**2)) / np.pi).to_photutils()
        >>> type(model).__name__, EPSFGrid.from_photutils(model).normalization
        ('ImagePSF', '5x5')
        """
        if self._terms is not None:
            warnings.warn(self._terms.loss("photutils' model"), EPSFWarning, stacklevel=2)
            return self.for_star().to_photutils()
        meta = copy.deepcopy(dict(self.meta)) | {"normalization": self.normalization}
        return _with_parameters_of(self, make_photutils_model(self._tables, meta))

    @classmethod
    def from_photutils(cls, model: Any) -> Self:
        """The same model as one of photutils', with the same parameters and constraints.

        Parameters
        ----------
        model : `~photutils.psf.GriddedPSFModel` or `~photutils.psf.ImagePSF`
            With equal oversampling along x and y. A table whose origin is not at its middle is
            padded with zeros. The ``fill_value`` is not kept: outside the table the ePSF is 0.

        Returns
        -------
        `EPSFGrid`
            Not rescaled. Its normalization is "unknown", unless `to_photutils` recorded it.
        """
        tables, meta = read_photutils_model(model)
        normalization = meta.pop("normalization", None)
        if normalization not in NORMALIZATIONS:
            normalization = "unknown"
            warn_if_misnormalized(tables, stacklevel=2)
        _, x, y, oversampling = tables.spline
        epsf = cls(
            tables.data,
            x_fiducials=x,
            y_fiducials=y,
            oversampling=oversampling,
            normalization=normalization,
            meta=meta,
        )
        return _with_parameters_of(model, epsf)

    def _description(self) -> dict[str, Any]:
        return {
            "shape": self.data.shape,
            "oversampling": self.oversampling,
            "normalization": self.normalization,
        }

    def __repr__(self) -> str:
        return self._format_repr(kwargs=self._description())

    def __str__(self) -> str:
        lines = {key.capitalize(): value for key, value in self._description().items()}
        for axis, nodes in (("x", self.x_fiducials), ("y", self.y_fiducials)):
            lines[f"Fiducials in {axis}"] = nodes.tolist()
        return self._format_str(keywords=list(lines.items()))


def _in_pixels(values: Any) -> Floats:
    if isinstance(values, u.Quantity):
        return values.value if values.unit == u.one else values.to_value(u.pix)
    return np.asarray(values)


def _filled_pixels(values: Any) -> Floats:
    """For table columns too, which have units and masks of their own kind."""
    pixels = _in_pixels(u.Quantity(values, dtype=float))
    return np.where(getattr(values, "mask", False), np.nan, np.asarray(pixels))


def _checked_place(x: Any, y: Any) -> Floats:
    arrays = [_in_pixels(x), _in_pixels(y)]
    if not all(a.ndim == 0 and a.dtype.kind in "fiu" and np.isfinite(a) for a in arrays):
        raise InputError(f"x and y must be two finite numbers, not {x!r} and {y!r}")
    return np.array(arrays, dtype=float)


def _with_parameters_of(source: Any, target: Any) -> Any:
    target.name = source.name
    for name in EPSFGrid.param_names:
        given = getattr(source, name)
        setattr(target, name, given.value if given.unit is None else given.quantity)
        for constraint in Parameter.constraints:
            setattr(getattr(target, name), constraint, getattr(given, constraint))
    return target
