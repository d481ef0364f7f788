"""Distortion, charge loss, drift and mosaics, on simulated positions whose sky is known."""

from dataclasses import dataclass

import numpy as np
import pytest
from astropy.wcs import WCS

from epsfastrom import plan_dithers
from epsfastrom._utils.robust import robust_rms
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.frames import (
    FrameSolution,
    FrameTransform,
    Measurements,
    StarList,
    match_exposures,
    reference_wcs,
    solve_frames,
)

pytestmark = pytest.mark.slow

SIZE = 400
SHIFTS = 150 * np.sqrt(np.arange(9) / 8) * np.exp(2.4j * np.arange(9))
WIDE = list(zip(SHIFTS, [0, 90, 40] * 3, strict=True))
UNTURNED = [(shift, 0) for shift in SHIFTS]
CLOSE = [(shift / 30, 0) for shift in SHIFTS]


@dataclass
class Camera:
    """A chip at some place in the focal plane. Its amplitudes are in pixels."""

    bend: float = 0
    skew: complex = 0
    ripple: float = 0
    charge: complex = 0
    place: complex = 0
    pixel: complex = 1

    def to_pixels(self, focal, flux):
        u = (focal - self.place) / self.pixel / (SIZE / 2)
        bend = u * abs(u) ** 2 + 0.4 * u.real**3 + 0.5j * u.real * u.imag + 0.3 * u**2
        ripple = np.sin(7 * u.real + 3 * u.imag) + 1j * np.cos(8 * u.imag - 2 * u.real)
        shift = self.bend * bend + self.skew * u.conj() + self.ripple * ripple
        z = SIZE / 2 * (u + 1 + 1j) + np.where(abs(u) < 2, shift, 0)
        lost = self.charge.real * z.real + 1j * self.charge.imag * z.imag
        return z + lost / SIZE * (flux / 350) ** -0.4


class Survey:
    """Stars seen at some pointings (shift, degrees), matched and then solved."""

    def __init__(self, pointings, *cameras, seed=0, density=350, warp=0.0, wcs=False):
        self.rng = rng = np.random.default_rng(seed)
        cameras = cameras or [Camera()]
        reach = max(abs(shift) for shift, _ in pointings) + max(abs(c.place) for c in cameras) + 290
        n = round(density * (2 * reach / SIZE) ** 2)
        self.sky = [1, 1j] @ rng.uniform(-reach, reach, (2, n))
        self.flux = 350 * 20 ** rng.random(n)
        self.images, self.geometries = [], []
        for shift, angle in pointings:
            phases = (rng.normal(0, 1 / 80, (2, 10, 2)) @ [1, 1j])[..., None] * self.sky
            warps = np.cos(phases.real + rng.uniform(0, 7, (2, 10, 1))).sum(axis=1) / np.sqrt(5)
            turn = np.exp(1j * np.radians(angle))
            focal = (self.sky + warp * ([1, 1j] @ warps) - shift) / turn
            for camera in cameras:
                self.images.append(self._measure(camera.to_pixels(focal, self.flux)))
                header = tangent(shift + turn * camera.place, turn * camera.pixel) if wcs else None
                self.geometries.append(Geometry.from_wcs(header, (SIZE, SIZE)))
        exposures, chips = np.divmod(np.arange(len(self.images)), len(cameras))
        self.layout = {"chips": chips, "exposures": exposures} if len(cameras) > 1 else {}

    def _measure(self, z):
        seen = np.flatnonzero((np.minimum(z.real, z.imag) > 0) & (np.maximum(z.real, z.imag) < 399))
        error = 0.35 / np.sqrt(self.flux[seen])
        dx, dy, df = error * self.rng.normal(size=(3, seen.size))
        return seen, z.real[seen] + dx, z.imag[seen] + dy, self.flux[seen] * (1 + df), error

    def solve(self):
        lists = [StarList(x, y, flux, flux > 0) for _, x, y, flux, _ in self.images]
        names = [f"image {k}" for k in range(len(lists))]
        self.matching = match_exposures(lists, self.geometries, names, fwhm=1.5, **self.layout)
        assert not self.matching.left_out
        exposure = np.repeat(np.arange(len(lists)), [len(stars.x) for stars in lists])
        star, x, y, flux, error = map(np.concatenate, zip(*self.images, strict=True))
        self.rows = Measurements(
            exposure, star, x, y, flux, error, error, flux * error, flux > 0, flux < 0
        )
        start = FrameSolution.start(self.matching.transforms, **self.layout)
        self.frames, self.means = solve_frames(self.rows, start, self.sky.size)
        self.told = " ".join(self.frames.notes + self.frames.warnings)
        self.counted = self.means.n_used >= min(3, len(lists))
        self.noise = np.bincount(star, error**-2, self.sky.size)[self.counted] ** -0.5
        return self

    def errors(self, *, skew=False):
        """(2, stars) against the sky, after a shift, turn and scale, and perhaps a skew."""
        true, found = self.sky[self.counted], (self.means.x + 1j * self.means.y)[self.counted]
        design = np.c_[true**0, true, true.conj()][:, : 2 + skew]
        error = found - design @ np.linalg.lstsq(design, found, rcond=None)[0]
        return np.array([error.real, error.imag])

    def pull(self, **options):
        reported = np.array([self.means.x_err, self.means.y_err])[:, self.counted]
        return robust_rms(self.errors(**options) / reported)


def tangent(center, step):
    """The WCS of a chip whose centre and columns lie so on the sky, in reference pixels."""
    wcs, pixel = WCS(naxis=2), -center / step + SIZE / 2 * (1 + 1j)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [80, 20]
    wcs.wcs.crpix = [pixel.real + 1, pixel.imag + 1]
    wcs.wcs.cd = np.array([[-step.real, step.imag], [step.imag, step.real]]) / 36000
    return wcs


@pytest.fixture(scope="module")
def wide():
    return Survey(WIDE, Camera(1.5, 1 + 0.5j, 0.03, 0.15j)).solve()


def test_wide_dithers_give_the_true_sky(wide):
    assert robust_rms(wide.errors() / wide.noise) < 1.2
    assert wide.pull() == pytest.approx(1, abs=0.2)
    assert "distortion of up to" in wide.told
    assert "cannot" not in wide.told


def test_charge_loss_is_told_and_undone(wide):
    assert "shifted along y" in wide.told
    assert "along x" not in wide.told
    transform, flux = wide.frames.transforms[0], np.array([400, 4000])
    for row in (50, 350):
        y = transform.inverse(200, row, flux=flux)[1]
        expected = 0.15 * row / SIZE * (flux / 350) ** -0.4
        assert np.diff(y) == pytest.approx(np.diff(expected), abs=0.005)
    without, *doubtful = (transform(9, 300, flux=value) for value in (np.inf, np.nan, -5, 1))
    assert doubtful[0] == without == transform(9, 300)
    assert doubtful[1] == doubtful[2]


def test_the_first_transformation_leads_back_and_is_saved(wide):
    star, x, y, flux, error = wide.images[0]
    transform = FrameTransform.from_arrays(wide.frames.transforms[0].to_arrays())
    back = transform.inverse(wide.means.x[star], wide.means.y[star], flux=flux)
    assert robust_rms(np.subtract(back, (x, y)) / error) < 1
    assert np.allclose(transform.inverse(*transform(x, y, flux=flux), flux=flux), (x, y), 0, 1e-6)
    assert transform(199.5, 199.5) == pytest.approx((199.5, 199.5), abs=0.2)


def test_solving_corrected_positions_finds_nothing_more(wide):
    rows, frames = wide.rows, wide.frames
    x, y = rows.x.copy(), rows.y.copy()
    for k, transform in enumerate(frames.transforms):
        own = rows.exposure == k
        points = np.array([x[own], y[own]])
        x[own], y[own] = points + transform.shifts(points, rows.flux[own])
    start = FrameSolution.start(wide.matching.transforms)
    again, _ = solve_frames(rows._replace(x=x, y=y), start, wide.sky.size)
    assert again.transforms[0].shifts is None


def test_charge_lost_along_the_rows():
    survey = Survey(WIDE, Camera(charge=0.1)).solve()
    assert "shifted along x" in survey.told
    assert survey.pull() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("pointings", [WIDE, UNTURNED, CLOSE])
def test_nothing_is_invented(pointings, seed):
    survey = Survey(pointings, seed=seed).solve()
    assert all(t.degree == 1 and t.shifts is None for t in survey.frames.transforms)
    assert survey.frames.transforms[0](0, 399) == pytest.approx((0, 399), abs=1e-9)
    assert np.median(survey.means.x_err[survey.counted] / survey.noise) < 1.03
    assert survey.pull() == pytest.approx(1, abs=0.1)
    assert ("skew" in survey.told) == (pointings is UNTURNED)
    assert not survey.frames.warnings


def test_close_dithers_keep_the_first_exposures_pixels():
    camera = Camera(2, 1)
    survey = Survey(CLOSE, camera).solve()
    assert survey.frames.transforms[0](0, 399) == pytest.approx((0, 399), abs=1e-9)
    error = survey.means.x + 1j * survey.means.y - camera.to_pixels(survey.sky, survey.flux)
    assert robust_rms(error.real[survey.counted] / survey.noise) < 1.2
    assert "keeps that of the first exposure" in survey.told


def test_without_a_turn_the_skew_is_left_and_told():
    survey = Survey(UNTURNED, Camera(1.5, 1)).solve()
    assert robust_rms(survey.errors(skew=True) / survey.noise) < 1.2
    assert np.median(survey.means.x_err[survey.counted] / survey.noise) < 1.2
    assert "skew terms" in survey.told
    assert "turned by about 90 degrees" in survey.told


def test_a_slight_turn_does_not_make_errors_into_skew():
    survey = Survey([(shift, 0.1 * k) for k, shift in enumerate(SHIFTS)])
    for k, (_, x, y, *_) in enumerate(survey.images):
        x += 1e-5 * k * y  # What 1 px of skew would do, but also what changing focus might.
        y += 1e-5 * k * x
    assert robust_rms(survey.solve().errors()) < 0.02


def test_two_exposures_prefer_a_shared_distortion():
    survey = Survey([(0, 0), (20 + 5j, 30)], Camera(1.5, 1), density=700).solve()
    assert np.median(survey.means.x_err[survey.counted] / survey.noise) < 2
    assert "cannot show" in survey.told


@pytest.mark.parametrize("order", [range(13), [6, 0, 12, 3, 9, 1, 2, 11, 10, 5, 4, 8, 7]])
def test_a_drift_of_three_widths_stays_straight(order):
    survey = Survey([(100 * k - 600, 0) for k in order], warp=0.01, density=250).solve()
    assert robust_rms(survey.errors(skew=True)) < 0.01
    assert survey.pull() == pytest.approx(1, abs=0.25)
    assert "one offset by (0, 133) px" in survey.told


def test_a_thin_chain_draws_a_warning():
    survey = Survey([(350 * k - 700, 0) for k in range(5)], warp=0.1, density=400).solve()
    assert "overlap too little" in survey.frames.warnings[0]


def test_exposures_beyond_the_joint_ones_get_their_own_terms():
    survey = Survey([(3 * np.exp(2.4j * k), 0) for k in range(24)], density=100)
    for _, x, y, *_ in survey.images:
        x += survey.rng.normal(0, 0.1) * (y / 200 - 1) ** 2
    assert not survey.solve().frames.fit.joint.all()
    for (star, x, y, _, error), own in zip(survey.images, survey.frames.transforms, strict=True):
        assert robust_rms((own(x, y)[0] - survey.means.x[star]) / error) < 1.4


def test_one_odd_exposure_in_a_long_series_is_straightened():
    survey = Survey([(3 * np.exp(2.4j * k), 0) for k in range(30)], density=100)
    start = FrameSolution.start(survey.solve().matching.transforms)
    odd = np.flatnonzero(~survey.frames.fit.joint)[0]
    rows = survey.rows._replace(
        x=survey.rows.x + (survey.rows.exposure == odd) * survey.rows.y / 500
    )
    frames, _ = solve_frames(rows, start, survey.sky.size)
    assert frames.position_scatter.excess[odd] == 1


def test_two_chips_make_one_frame():
    left = Camera(1.5, 1, place=-215)
    right = Camera(-1, 1j, place=215, pixel=1.002 * np.exp(0.007j))
    survey = Survey(WIDE[:6], left, right, density=250).solve()
    assert robust_rms(survey.errors() / survey.noise) < 1.3
    assert survey.pull() == pytest.approx(1, abs=0.2)
    numbers = np.unique(np.c_[survey.rows.star, np.concatenate(survey.matching.star)], axis=0)
    assert len(numbers) < 1.005 * np.unique(survey.rows.star).size


def test_stars_cross_between_chips_of_different_scale():
    # WFPC2's layout: the PC has pixels 0.457 as large, and each chip is turned by a right angle.
    pixels = np.array([0.457 * 1j**2, 1j**3, 1, 1j]) * np.exp(1j * np.radians([0.2, -0.3, 0, 0.6]))
    chips = [Camera(-1.8, 0.2, place=190 * (1 + 1j) * pixel, pixel=pixel) for pixel in pixels]
    survey = Survey(
        [(0.6 * shift, angle) for shift, angle in WIDE[:5]], *chips, density=300
    ).solve()
    rows, on_pc = survey.rows, survey.rows.exposure % 4 == 0
    crossing = on_pc & np.isin(rows.star, rows.star[~on_pc])
    assert crossing.sum() > 100
    offsets = np.zeros(rows.x.size)
    for k, transform in enumerate(survey.frames.transforms):
        own, star = rows.exposure == k, rows.star[rows.exposure == k]
        offsets[own] = (
            rows.x[own] - transform.inverse(survey.means.x[star], survey.means.y[star])[0]
        )
    assert robust_rms((offsets / rows.x_err)[crossing]) < 1
    assert [t.scale for t in survey.frames.transforms[:2]] == pytest.approx([0.457, 1], rel=0.005)
    assert survey.pull() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("n_exposures", [1, 3])
def test_headers_join_chips_that_no_star_crosses(n_exposures):
    chips = Camera(place=-215), Camera(place=215, pixel=np.exp(0.01j))
    survey = Survey(CLOSE[:n_exposures], *chips, density=40, wcs=True).solve()
    survey.counted = survey.means.n_used > 0
    assert np.abs(survey.errors()).max() < 0.1
    assert "No stars tie image 1 to image 0" in survey.matching.notes[0]
    assert np.nanmax(survey.means.x_err) < 0.03


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_chip_that_overlaps_nothing_is_placed_by_its_exposure(order):
    pointings = [*WIDE[:4], (-520, 0)][order]
    survey = Survey(pointings, Camera(place=-215), Camera(place=215), density=100).solve()
    survey.counted = survey.means.n_used > 0
    assert survey.means.n_used[survey.images[8 if order.step is None else 0][0]].max() == 1
    assert np.abs(survey.errors()).max() < 0.1
    assert survey.frames.transforms[0](0, 399) == pytest.approx((0, 399), abs=0.01)
    assert not survey.matching.notes


def test_chance_pairs_do_not_set_the_flux_scale_of_a_chip():
    chips = Camera(place=-215), Camera(place=215), Camera(place=650)
    survey = Survey(CLOSE[:3], *chips, density=60, wcs=True)
    for _, _, _, flux, _ in survey.images[3:6]:
        flux *= 2
    rows = survey.solve().rows
    star = rows.star.copy()
    star[np.flatnonzero(rows.exposure == 1)[:2]] = star[:2]
    frames, _ = solve_frames(rows._replace(star=star), survey.frames, survey.sky.size)
    scales = [transform.flux_scale for transform in frames.transforms]
    assert scales == pytest.approx(np.repeat([1, 2, 1], 3), rel=0.01)


def test_subarrays_share_the_distortion_of_their_chip():
    survey = Survey(WIDE, Camera(1.5, 1))
    origins = np.array([(0, 0), (100, 30), (20, 150)] * 3)
    for k, (x0, y0) in enumerate(origins):
        star, x, y, flux, error = survey.images[k]
        survey.images[k] = [a[(x > x0) & (y > y0)] for a in (star, x - x0, y - y0, flux, error)]
        survey.geometries[k] = Geometry((SIZE - y0, SIZE - x0), origin=(x0, y0))
    assert robust_rms(survey.solve().errors() / survey.noise) < 1.2


@pytest.mark.parametrize("change", ["mirrored", "binned"])
def test_a_mirrored_or_binned_image_has_its_own_distortion(change):
    survey = Survey(WIDE, Camera(1.5, 1))
    star, x, y, flux, error = survey.images[4]
    if change == "mirrored":
        survey.images[4] = star, 399 - x, y, flux, error
    else:
        survey.images[4] = star, x / 2, y / 2, flux, error / 2
        survey.geometries[4] = Geometry((200, 200))
    assert survey.solve().pull() == pytest.approx(1, abs=0.2)
    assert robust_rms(survey.errors()) < 0.006


def test_a_chip_far_from_its_place_is_another_exposure():
    survey = Survey(WIDE[:6], Camera(place=-215), Camera(place=215), density=100)
    survey.layout["exposures"][[3, 5]] = 2, 1
    assert robust_rms(survey.solve().errors() / survey.noise) < 1.3


def test_raw_uvis_positions_repeat_as_well_as_hst1pass_corrects_them(real_data):
    tables = [np.loadtxt(path).T for path in sorted((real_data / "hst1pass").glob("*.uvwXYMpq"))]
    u, v, magnitude, x, y = np.hstack(tables)[:5]
    exposure = np.repeat(np.arange(4), [table.shape[1] for table in tables])
    lists = [StarList(t[3], t[4], 10 ** (-0.4 * t[2]), t[7] < 0.3) for t in tables]
    matching = match_exposures(lists, [Geometry((1030, 1030))] * 4, list("abcd"), fwhm=1.8)
    star, flux = np.concatenate(matching.star), 10 ** (-0.4 * magnitude)
    error = flux**-0.5
    rows = Measurements(exposure, star, x, y, flux, error, error, flux * error, flux > 0, flux < 0)
    frames, _ = solve_frames(rows, FrameSolution.start(matching.transforms), matching.x.size)
    ours = np.choose(exposure, [[1, 1j] @ np.array(t(x, y)) for t in frames.transforms])

    # hst1pass knows two steps of 0.05 px in the chip's lithography; no smooth model has them.
    chosen = (magnitude < -9) & (abs(x - 690) > 20) & (abs(y - 910) > 20)

    def differences(z):
        """Between the first exposure and each other, after a linear fit."""
        for k in (1, 2, 3):
            first, other = (np.flatnonzero(chosen & (exposure == e)) for e in (0, k))
            _, i, j = np.intersect1d(star[first], star[other], return_indices=True)
            a, b = z[first[i]], z[other[j]]
            design, good = np.c_[a**0, a, a.conj()], abs(ours[first[i]] - ours[other[j]]) < 0.08
            yield from (b - design @ np.linalg.lstsq(design[good], b[good], rcond=None)[0])[good]

    theirs, own = (np.abs(list(differences(z))) for z in (u + 1j * v, ours))
    assert own.size > 1000
    # The same rms, within the error with which this many stars measure one.
    assert np.sqrt(np.mean(own**2) / np.mean(theirs**2)) < 1 + own.size**-0.5


def test_noisy_stars_do_not_shrink_the_frame():
    survey = Survey(WIDE, Camera(1.5, 1))
    for _, x, y, _, error in survey.images:
        error[:] = 0.2
        x += survey.rng.normal(0, 0.2, x.size)
        y += survey.rng.normal(0, 0.2, x.size)
    survey.solve()
    found = (survey.means.x + 1j * survey.means.y)[survey.counted]
    assert np.std(found) / np.std(survey.sky[survey.counted]) == pytest.approx(1, abs=5e-4)


def test_changing_exposure_times_do_not_pass_for_charge_loss():
    """A shift of the faint stars in the deepest image is no proof of one that all images share."""
    survey = Survey(UNTURNED)
    for k, (_, x, _, flux, _) in enumerate(survey.images):
        x += 0.004 * (k - 4) * (flux / 350) ** -0.5
        flux *= 1.05 ** (k - 4)
    survey.solve()
    assert robust_rms(survey.errors()) < 0.01


@pytest.mark.parametrize(
    ("pointings", "charge"), [([(shift / 3, 0) for shift in SHIFTS], 0), (WIDE, 0), (WIDE, 0.15j)]
)
def test_shifts_that_change_with_the_seeing_do_not_pass_for_charge_loss(pointings, charge):
    survey = Survey(pointings, Camera(charge=charge))
    for _, x, y, flux, _ in survey.images:
        dx, dy = survey.rng.normal(0, 0.02, (2, 1)) * (flux / 350) ** -0.5
        x += dx
        y += dy
        flux *= 1 if charge else survey.rng.uniform(0.4, 1)  # Clouds.
    survey.solve()
    assert "along x" not in survey.told
    assert ("along y" in survey.told) == bool(charge)


def test_terms_are_chosen_anew_when_the_errors_fall():
    survey = Survey(WIDE, Camera(0.02)).solve()
    rows = survey.rows
    rough = rows._replace(
        x=rows.x + survey.rng.normal(0, 0.3, rows.x.size),
        y=rows.y + survey.rng.normal(0, 0.3, rows.x.size),
    )
    frames, _ = solve_frames(
        rough, FrameSolution.start(survey.matching.transforms), survey.sky.size
    )
    assert frames.transforms[0].degree == 1
    assert solve_frames(rows, frames, survey.sky.size)[0].transforms[0].degree == 3


@pytest.mark.parametrize("n", [5, 8])
def test_a_plan_for_distortion_shows_every_term(n):
    plan = plan_dithers(n, shape=(SIZE, SIZE))
    pointings = [(complex(row["dx"], row["dy"]), row["rotation"].value) for row in plan]
    survey = Survey(pointings, Camera(1.5, 1 + 0.5j)).solve()
    assert "cannot" not in survey.told
    assert robust_rms(survey.errors() / survey.noise) < 1.2


def test_the_pointings_that_a_drift_is_told_to_add_show_the_rest():
    drift = [(shift * (0.8 + 0.6j), 0) for shift in (0, 50, 130, 170)]
    told = Survey(drift, Camera(1.5, 1)).solve().told
    assert "one offset by (-80, 107) px and one turned by about 90 degrees" in told
    survey = Survey([*drift, (-80 + 107j, 0), (0, 90)], Camera(1.5, 1)).solve()
    assert "cannot" not in survey.told
    assert robust_rms(survey.errors() / survey.noise) < 1.3


def test_a_solved_skew_stays_out_of_the_sky_positions():
    survey = Survey(WIDE, Camera(0, 1.5), wcs=True).solve()
    wcs, stars = reference_wcs(survey.frames.transforms), survey.counted
    sky = wcs.all_pix2world(survey.means.x[stars], survey.means.y[stars], 0)
    x, y = tangent(0, 1 + 0j).all_world2pix(*sky, 0)
    assert robust_rms(x - 200 - survey.sky[stars].real) < 0.05
    assert robust_rms(y - 200 - survey.sky[stars].imag) < 0.05
