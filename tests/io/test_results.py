import dataclasses
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, QTable
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as numpy_st
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom import BuildResult, EPSFGrid, InputError, IterativeEPSFBuilder
from epsfastrom.datasets import simulate_exposures
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.frames import FrameTransform
from epsfastrom.io import read_stars

DATA = Path(__file__).parents[1] / "data"
VERSION_1 = DATA / "result_v1.fits.gz"
DTYPES = ["?", "i1", "u1", "u2", ">i4", "u8", "f2", "f4", "f8", "U5", "S3"]
POINTS = np.array([[0.0, 77.7, 150], [3.0, 140.2, 60]])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("results")


@pytest.fixture(scope="module")
def old():
    return BuildResult.read(VERSION_1)


def saved(result, folder):
    result.write(folder / "result.fits", overwrite=True)
    return BuildResult.read(folder / "result.fits")


def assert_same_table(first, second):
    assert (type(first), first.colnames, first.meta) == (QTable, second.colnames, second.meta)
    for a, b in zip(first.itercols(), second.itercols(), strict=True):
        assert (type(a), a.dtype, a.unit) == (type(b), b.dtype.newbyteorder("="), b.unit)
        assert (a.info.format, a.info.description) == (b.info.format, b.info.description)
        assert_array_equal(np.asarray(a), np.asarray(b))
        assert_array_equal(getattr(a, "mask", False), getattr(b, "mask", False))


def assert_same(first, second):
    """Compares whatever fields a result has, so that a new one cannot be forgotten."""
    if isinstance(second, BuildResult):
        for field in dataclasses.fields(second):
            assert_same(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(second, QTable):
        assert_same_table(first, second)
    elif isinstance(second, EPSFGrid):
        assert_array_equal(first.data, second.data)
        assert_same([str(first), first.meta], [str(second), second.meta])
    elif isinstance(second, FrameTransform):
        assert_array_equal(first(*POINTS), second(*POINTS))
        assert_same(first.to_arrays(), second.to_arrays())
    elif isinstance(second, dict):
        assert list(first) == list(second)
        assert_same(list(first.values()), list(second.values()))
    elif isinstance(second, list | tuple):
        for a, b in zip(first, second, strict=True):
            assert_same(a, b)
    elif hasattr(second, "pixel_to_world"):
        assert_array_equal(first.all_pix2world(*POINTS, 0), second.all_pix2world(*POINTS, 0))
        assert (first.wcs.radesys, first.pixel_shape) == (second.wcs.radesys, second.pixel_shape)
    elif dataclasses.is_dataclass(second):
        assert_same(dataclasses.asdict(first), dataclasses.asdict(second))
    else:
        assert_array_equal(first, second)


@pytest.mark.filterwarnings("ignore::epsfastrom.EPSFWarning")
def test_a_build_comes_back_whole(tmp_path):
    sim = simulate_exposures(n_stars=110, n_faint=0, shape=(200, 200), dithers="2x2", psf=1.4)
    paths = sim.write(tmp_path, wcs=True, prefix="ω Cen é ")
    result = IterativeEPSFBuilder(maxiters=2)(paths, filters=["V", "V", "Hα", "Hα"])  # noqa: RUF001
    back = saved(result, tmp_path)
    assert_same(back, result)
    assert str(back) == str(result)
    assert fits.getval(tmp_path / "result.fits", "EPSFVER") == 3
    assert back.exposures["name"][0] == paths[0].name
    assert_same(EPSFGrid.read(tmp_path / "result.fits"), result.epsf)
    with fits.open(tmp_path / "result.fits", checksum=True) as hdus:
        hdus.verify("exception")
    assert_array_equal(QTable.read(tmp_path / "result.fits", hdu="CATALOG")["x"], back.catalog["x"])


def test_a_version_1_file_stays_readable(old):
    assert old.epsf.data.shape[2:] == (9, 9)
    assert old.exposures["name"][0].startswith("ω Cen")
    assert old.transforms[-1] is None
    rows = old.measurements[old.measurements["exposure"] == 1]
    assert len(rows) > 0
    mapped = old.transforms[1](rows["x_fit"], rows["y_fit"])
    assert_allclose(mapped, [rows["x_ref"], rows["y_ref"]], atol=1e-6)
    sky = old.wcs.all_pix2world(old.catalog["x"], old.catalog["y"], 0)
    assert_allclose(sky, [old.catalog["ra"].value, old.catalog["dec"].value], rtol=0, atol=1e-9)
    assert "pixel-phase" in str(old).lower()


def test_version_2_holds_fine_distortion_and_charge_loss(old, folder):
    """The sample is the old one, with three half waves of 0.03 px and 0.2 px of charge loss.

    Its exposures are called two chips, of which the second has pixels twice as large.
    """
    result = BuildResult.read(DATA / "result_v2.fits.gz")
    x, y = np.array([20.0, 77.0]), np.array([30.0, 60.0])
    shifted = x + 0.03 * np.cos(3 * np.pi * x / 100), y - 0.2 * (400 / 100) ** -0.5
    assert_allclose(result.transforms[1](x, y, flux=400), old.transforms[1](*shifted), atol=1e-9)
    assert_allclose(result.distortion(x, y, chip=2), (2 * x + 110, 2 * y), atol=1e-9)
    assert_allclose(result.chip_epsfs[2].data, old.epsf.data)
    for version, each in enumerate((old, result), 1):
        assert_same(saved(each, folder), each)
        assert fits.getval(folder / "result.fits", "EPSFVER") == version


@st.composite
def any_table(draw):
    length = draw(st.integers(0, 3))
    table = QTable(meta=draw(st.dictionaries(st.text(), st.text() | st.integers(), max_size=2)))
    for name in draw(
        st.lists(st.text(min_size=1) | st.sampled_from("xX"), unique=True, max_size=4)
    ):
        dtype = draw(st.sampled_from(DTYPES))
        shape = (length, *draw(st.sampled_from([(), (1,), (2, 1, 3)])))
        values = draw(numpy_st.arrays(dtype, shape))
        if dtype == "f8":
            values = values << draw(st.sampled_from([u.DN, u.pix / u.yr, u.one]))
        elif dtype != "f2" and draw(st.booleans()):  # astropy cannot mask half-precision floats.
            values = MaskedColumn(values, mask=draw(numpy_st.arrays(bool, shape)))
        table[name] = values
    return table


@settings(max_examples=20)
@given(any_table(), st.lists(st.text(), max_size=2), st.text(), st.booleans())
def test_any_tables_and_texts_come_back(old, folder, table, texts, label, converged):
    result = dataclasses.replace(
        old,
        history=table,
        warnings=tuple(texts),
        settings={label: [np.nan, None, np.float32(0.5), texts]},
        filter_epsfs={label: old.epsf},
        exposure_epsfs={2: old.epsf},
        converged=converged,
        wcs=old.wcs if converged else None,
        reserved_pixel_phase=old.pixel_phase if converged else None,
    )
    assert_same(saved(result, folder), result)


def test_equal_geometries_are_stored_once(old, folder):
    knots = np.linspace(0, 199, 2000)
    geometry = Geometry((200, 200), row_shift=np.array([knots, 0.01 * np.sin(knots)]))
    transforms = [FrameTransform.linear(geometry, np.eye(2), (k, 0)) for k in range(20)]
    result = dataclasses.replace(old, transforms=transforms)
    assert_same(saved(result, folder), result)
    assert fits.getdata(folder / "result.fits", "TRANSFORMS").size < 2 * geometry.row_shift.size


@given(st.data())
def test_a_damaged_copy_is_refused_or_unharmed(old, folder, data):
    path = folder / "damaged.fits"
    if not (folder / "whole.fits").exists():
        old.write(folder / "whole.fits")
    content = bytearray((folder / "whole.fits").read_bytes())
    at = data.draw(st.randoms(use_true_random=False)).randrange(len(content))
    if data.draw(st.booleans()):
        del content[at:]
    else:
        content[at] ^= data.draw(st.integers(1, 255))
    path.write_bytes(content)
    try:
        result = BuildResult.read(path)
    except InputError as error:
        assert str(error).startswith("damaged.fits: ")  # noqa: PT017
    else:
        assert_same(result, old)


def test_files_of_other_kinds_are_named(tmp_path):
    with pytest.raises(InputError, match=r"epsf_v1\.fits: .*an ePSF but no result"):
        BuildResult.read(DATA / "epsf_v1.fits")
    fits.writeto(tmp_path / "image.fits", np.eye(3))
    with pytest.raises(InputError, match="not written by epsfastrom"):
        BuildResult.read(tmp_path / "image.fits")
    with pytest.raises(InputError, match="not a star list"):
        read_stars(VERSION_1)


def test_a_refused_write_leaves_the_earlier_file(old, tmp_path):
    path = tmp_path / "result.fits"
    path.write_text("earlier")
    with pytest.raises(FileExistsError):
        old.write(path)
    for change in ({"settings": {"finder": print}}, {"history": QTable([Time(["2020-01-01"])])}):
        with pytest.raises(InputError, match="cannot be saved"):
            dataclasses.replace(old, **change).write(path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_version_3_holds_the_scene_and_the_rejected_sources(folder):
    """The sample is a build of two exposures of ``simulate_scene("nebula", size=70)``."""
    result = BuildResult.read(DATA / "result_v3.fits.gz")
    assert set(result.rejected["reason"]) >= {"transient"}
    back = saved(result, folder)
    assert_same(back, result)
    scene, again = result._kept_scene(), back._kept_scene()
    assert_same(again.stars, scene.stars)
    for k, exposure in scene.exposures.items():
        assert exposure.sky.nebula is not None
        assert exposure.noise.poisson == pytest.approx(1 / 7)
        for name in ("sky", "noise", "outliers", "lit"):
            assert_same(getattr(again.exposures[k], name), getattr(exposure, name))


def test_a_changed_catalogue_is_saved_without_the_scene_that_it_contradicts(folder):
    result = BuildResult.read(DATA / "result_v3.fits.gz")
    expected = result.make_model_image()
    result.catalog["flux"] *= 2
    back = saved(result, folder)
    assert back._kept_scene() is None
    assert back.make_model_image().sum() == pytest.approx(2 * expected.sum(), rel=0.05)
