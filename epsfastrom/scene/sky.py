"""The sky of one exposure: a smooth part everywhere, and finer structure where there is any."""

from dataclasses import dataclass, field, replace

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.scene.mesh import expand, sample


@dataclass(frozen=True, eq=False)
class Nebula:
    """Structure in the sky, on small square cells. Only the cells that have any are kept.

    Attributes
    ----------
    step : int
        The side of a cell in pixels.
    n_columns : int
        The cells along a row of the image.
    cells : ndarray
        The rising flat indices of the cells that are kept.
    light : ndarray
        What each of them adds to the smooth sky.
    variance : ndarray
        The variance per pixel of the structure that is finer still.
    """

    step: int
    n_columns: int
    cells: Ints
    light: Floats
    variance: Floats

    def draw(self, values: Floats, shape: tuple[int, ...], low: int, left: int) -> Floats:
        """Draw ``light`` or ``variance`` on the pixels that start at this row and column."""
        rows = self._rows(shape, low)
        own = self._in_rows(rows)
        band = np.zeros((len(rows), self.n_columns), np.float32)
        band.reshape(-1)[self.cells[own] - rows[0] * self.n_columns] = values[own]
        if self.step == 1:
            return band[low - rows[0] :][: shape[0], left : left + shape[1]]
        middle = (self.step - 1) / 2
        columns = np.arange(self.n_columns)
        nodes = rows * self.step + middle - low, columns * self.step + middle - left
        return expand(band, *nodes, shape)

    def around(self, shape: tuple[int, ...], low: int, left: int) -> "Nebula | None":
        """Keep the cells that light such pixels, if any do."""
        own = self._in_rows(self._rows(shape, low))
        x = self.cells[own] % self.n_columns * self.step - left
        near = (x >= -2 * self.step) & (x < shape[1] + self.step)
        kept = self.cells[own][near], self.light[own][near], self.variance[own][near]
        return Nebula(self.step, self.n_columns, *kept) if near.any() else None

    def _rows(self, shape: tuple[int, ...], low: int) -> Ints:
        return np.arange(max(low // self.step - 1, 0), (low + shape[0] - 1) // self.step + 2)

    def _in_rows(self, rows: Ints) -> slice:
        ends = np.array([rows[0], rows[-1] + 1]) * self.n_columns
        return slice(*np.searchsorted(self.cells, ends))

    def at(self, x: Floats, y: Floats) -> Floats:
        """Look up the ``light`` of the cells that hold some positions."""
        column, row = np.floor((np.array([x, y]) + 0.5) / self.step).astype(np.intp)
        cell = row * self.n_columns + column.clip(0, self.n_columns - 1)
        index = np.minimum(np.searchsorted(self.cells, cell), len(self.cells) - 1)
        return np.where(self.cells[index] == cell, self.light[index], 0)


@dataclass(frozen=True, eq=False)
class Sky:
    """A map that is bilinear between the centres of square cells. The default is 0 everywhere.

    Attributes
    ----------
    level : ndarray
        The smooth sky per pixel, with shape (rows + 2, columns + 2). A border of cells lies beyond
        the image, so that a slope goes on to its edge.
    step : int
        The side of a cell in pixels.
    nebula : `Nebula` or None
        Any finer structure.
    corner : tuple of int
        For a part of an image, the column and the row of its first pixel on the whole.
    """

    level: Floats = field(default_factory=lambda: np.zeros((1, 1), np.float32))
    step: int = 1
    nebula: Nebula | None = None
    corner: tuple[int, int] = (0, 0)

    @property
    def is_constant(self) -> bool:
        """Whether the sky is one number, as it is before it has been fitted."""
        return self.level.size == 1

    def cropped(self, rows: slice, columns: slice) -> "Sky":
        """Give the sky of a part of the image."""
        left, low = self.corner[0] + columns.start, self.corner[1] + rows.start
        shape = rows.stop - rows.start, columns.stop - columns.start
        nebula = self.nebula and self.nebula.around(shape, low, left)
        return replace(self, nebula=nebula, corner=(left, low))

    def draw(self, shape: tuple[int, ...]) -> Floats:
        """Draw the sky on an image."""
        left, low = self.corner
        rows, columns = self._nodes()
        down = slice(low // self.step, (low + shape[0]) // self.step + 3)
        down = slice(None) if self.is_constant else down
        image = expand(self.level[down], rows[down] - low, columns - left, shape)
        if self.nebula is not None:
            image += self.nebula.draw(self.nebula.light, shape, low, left)
        return image

    def subtract_from(self, pixels: Floats) -> None:
        """Subtract it in place from an image."""
        if self.level.any():
            pixels -= self.draw(pixels.shape)

    def nebula_rms(self, shape: tuple[int, ...]) -> Floats:
        """Draw the rms of the structure that is too fine to be fitted."""
        if self.nebula is None:
            return np.zeros(shape, np.float32)
        return np.sqrt(self.nebula.draw(self.nebula.variance, shape, *self.corner[::-1]))

    def at(self, x: Floats, y: Floats) -> Floats:
        """Evaluate the sky at some positions."""
        if self.is_constant:
            return np.full(len(x), float(self.level[0, 0]))
        rows, columns = self._nodes()
        x, y = x + self.corner[0], y + self.corner[1]
        level = sample(self.level, rows, columns, y, x)
        return level if self.nebula is None else level + self.nebula.at(x, y)

    def _nodes(self) -> list[Floats]:
        return [cell_centers(n, self.step) for n in self.level.shape]


def cell_centers(count: int, step: int) -> Floats:
    """Give the pixel coordinates of so many cells of a `Sky`, of which the first is the border."""
    return (np.arange(count) - 0.5) * step - 0.5
