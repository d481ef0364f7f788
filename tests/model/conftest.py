import numpy as np
import pytest

from epsfastrom.model import EPSFGrid


@pytest.fixture
def epsf():
    """A 2x3 grid of oblong tables, lopsided and all different, so that a swap of axes shows."""
    dy, dx = np.mgrid[-14:15, -16:17] / 4
    tables = np.empty((2, 3, *dx.shape))
    for j, i in np.ndindex(2, 3):
        x_width, y_width = 0.55 + 0.06 * i, 0.75 - 0.1 * j
        table = np.exp(-((dx / x_width) ** 2 + (dy / y_width) ** 2) / 2) * (1 + 0.1 * dx)
        tables[j, i] = table / table[6:23:4, 8:25:4].sum()
    return EPSFGrid(tables, x_fiducials=[0, 25, 79], y_fiducials=[5, 44], meta={"sky": [4, 7]})
