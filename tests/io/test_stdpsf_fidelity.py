"""An STDPSF export keeps the model, or says how much it loses."""

import re

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from photutils.psf import GriddedPSFModel
from scipy.optimize import least_squares

from epsfastrom import EPSFGrid, EPSFWarning, InputError
from epsfastrom.io import write_stdpsf

Y, X = np.mgrid[-2:3, -2:3]


def varying(x, y, instrument=None, oversampling=4, width=1.0, seed=0):
    """Gaussians whose centres jump from one fiducial to the next."""
    n = 5 * oversampling
    dy, dx = np.mgrid[-n : n + 1, -n : n + 1] / oversampling
    jumps = np.random.default_rng(seed).normal(0, 0.02, (2, len(y), len(x), 1, 1))
    tables = np.exp(-((dx - jumps[0]) ** 2 + (dy - jumps[1]) ** 2) / width**2) / np.pi / width**2
    meta = {"instrument": instrument}
    return EPSFGrid(tables, x_fiducials=x, y_fiducials=y, oversampling=oversampling, meta=meta)


def shift(original, saved, x, y):
    """How far a full fit with the saved ePSF puts a star of the original."""
    pixels = X + round(x), Y + round(y)
    star = original.evaluate(*pixels, 1, x, y)
    fit = least_squares(
        lambda p: (saved.evaluate(*pixels, *p) - star).ravel(), [1, x, y], "3-point"
    )
    return np.abs(fit.x[1:] - (x, y)).max()


def announced_shift(caught):
    return float(re.search(r"up to (\S+) px", str(caught[0].message))[1])


@pytest.mark.parametrize(
    ("instrument", "n_chips", "x", "y"),
    [
        ("WFPC2", 4, [0, 200, 400, 599, 799], [0, 200, 400, 599, 799]),
        ("WFPC2", 4, [100, 700], [399]),
        ("ACS/WFC", 2, [0, 1365, 2730, 4095], [0, 1023, 2047]),
        ("WFC3/UVIS", 2, list(range(0, 4096, 455)), [300, 900, 1700]),
    ],
)
def test_stacking_keeps_the_chips_own_fiducials(tmp_path, instrument, n_chips, x, y):
    chips = {n: varying(x, y, instrument, seed=n) for n in range(1, n_chips + 1)}
    write_stdpsf(chips, tmp_path / "a.fits")
    for number, epsf in chips.items():
        saved = EPSFGrid.read(tmp_path / "a.fits", chip=number)
        assert saved.meta == {"instrument": instrument, "chip": number}
        assert set(x) <= set(saved.x_fiducials)
        assert set(y) <= set(saved.y_fiducials)
        for place in np.random.default_rng(0).uniform(0, (x[-1] + 90, y[-1] + 90), (5, 2)):
            # Single precision, at a peak of a third.
            kept = saved.local_table(*place)[30:71, 30:71]
            assert_allclose(kept, epsf.local_table(*place), rtol=0, atol=1e-7)
    header = fits.getheader(tmp_path / "a.fits")
    rows = [header[f"JPSFY{k:02}"] for k in range(1, header["NYPSFS"] + 1)]
    assert len(header) < 36
    assert rows == sorted(set(rows))
    # Lit pixels must not be blended with the next chip.
    assert rows[len(rows) // 2 - 1] == (800 if n_chips == 4 else 2048)
    assert rows[len(rows) // 2] <= (850 if n_chips == 4 else 2049)


def test_a_coarse_grid_keeps_the_shape_that_photutils_splits(tmp_path):
    chips = {n: varying([0, 1000, 4095], [0, 700, 2047], "WFC3/UVIS", seed=n) for n in (1, 2)}
    write_stdpsf(chips, tmp_path / "a.fits")
    theirs = GriddedPSFModel.read(tmp_path / "a.fits", format="stdpsf", detector_id=2)
    assert shift(chips[2], theirs, 900.3, 650.2) < 1e-4


def test_a_grid_too_fine_to_stack_is_warned_of(tmp_path):
    nodes = np.linspace(0, 798, 7)
    epsf = varying(nodes, nodes, "WFPC2")
    with pytest.warns(EPSFWarning, match="fiducials.*7x7") as caught:
        write_stdpsf(dict.fromkeys((1, 2, 3, 4), epsf), tmp_path / "a.fits")
    saved = EPSFGrid.read(tmp_path / "a.fits", chip=3)
    worst = max(shift(epsf, saved, x + 0.1, y + 0.1) for x in nodes for y in nodes)
    assert announced_shift(caught) == pytest.approx(worst, rel=0.2)


def test_detail_finer_than_the_format_is_warned_of(tmp_path):
    smooth = varying([0], [0], oversampling=8)
    smooth.write(tmp_path / "smooth.fits", format="stdpsf")
    ripple = 1 + 0.02 * np.sin(np.pi * np.arange(-40, 41) / 2)  # Zero at each quarter pixel.
    epsf = EPSFGrid(smooth.data * ripple, oversampling=8)
    with pytest.warns(EPSFWarning, match="oversampling of 8"):
        epsf.write(tmp_path / "a.fits", format="stdpsf")


def test_close_fractional_fiducials_are_warned_of(tmp_path):
    with pytest.warns(EPSFWarning, match="fiducials at whole pixels"):
        varying([10.4, 12.6], [0]).write(tmp_path / "a.fits", format="stdpsf")


def test_a_stack_that_cannot_be_split_is_refused(tmp_path):
    varying([0, 9, 99], [0, 9]).write(tmp_path / "a.fits", format="stdpsf")
    content, end = (tmp_path / "a.fits").read_bytes(), b"END".ljust(80)
    card = b"STACKED = 'WFPC2'".ljust(80)
    (tmp_path / "a.fits").write_bytes(content.replace(end.ljust(160), card + end, 1))
    with pytest.raises(InputError, match="3x2 ePSFs cannot be the chips of 'WFPC2'"):
        EPSFGrid.read(tmp_path / "a.fits", chip=1)
