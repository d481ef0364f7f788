import numpy as np
import pytest
from astropy.wcs import WCS, Sip
from hypothesis import given, settings
from hypothesis import strategies as st

from epsfastrom.exceptions import InputError
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.frames import StarList, reference_wcs
from epsfastrom.frames.matching.pairing import link_patterns
from epsfastrom.frames.matching.patterns import StarPattern

DITHERS = (0, 2.5 + 0.3j, -3.2 + 4.5j, 1.5 - 4.1j)


def tan_wcs(center=(399.5, 399.5), angle=0.0):
    wcs = WCS(naxis=2)
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [201.7, -47.5]
    wcs.wcs.crpix = np.add(center, 1)
    wcs.wcs.cd = np.array([[-cos, sin], [sin, cos]]) * 0.1 / 3600
    return wcs


def lattice(spacing=24, count=30, jitter=0.0):
    x, y = np.meshgrid(*[40.0 + spacing * np.arange(count)] * 2)
    offsets = np.random.default_rng(5).uniform(-jitter, jitter, (2, x.size))
    return (x + 1j * y).ravel() + offsets[0] + 1j * offsets[1]


def test_dithers_give_one_catalog_in_the_first_frame(make_sky):
    sky = make_sky(2000)
    views = [sky.view(shift, 0.02 * k, gain=2**k, rays=100) for k, shift in enumerate(DITHERS)]
    matching = sky.match(views)
    assert sky.recovered(views, matching) > 0.99
    assert [t.degree for t in matching.transforms] == [1] * 4
    assert [t.rotation for t in matching.transforms] == pytest.approx(
        [0, 0.02, 0.04, 0.06], abs=0.003
    )
    assert [t.flux_scale for t in matching.transforms] == pytest.approx([1, 2, 4, 8], rel=0.02)
    real = views[0].identity >= 0
    error = (matching.x + 1j * matching.y)[matching.star[0][real]]
    error -= sky.points[views[0].identity[real]]
    assert np.median(np.abs(error)) < 0.08
    assert all(np.unique(star).size == star.size for star in matching.star)
    assert np.array_equal(matching.n_detected, np.bincount(np.concatenate(matching.star)))
    assert not matching.notes
    assert not matching.left_out


@settings(max_examples=15)
@given(
    angle=st.floats(-179, 179),
    scale=st.floats(0.45, 2.2),
    flip=st.booleans(),
    shift=st.complex_numbers(max_magnitude=300),
    distortion=st.sampled_from([0, 2.0]),
)
def test_any_similarity_is_found(make_sky, angle, scale, flip, shift, distortion):
    sky = make_sky(1500, margin=400)
    views = [
        sky.view(distortion=distortion),
        sky.view(shift, angle, scale, flip, distortion=distortion),
    ]
    matching = sky.match(views)
    assert sky.recovered(views, matching) > 0.95
    transform = matching.transforms[1]
    assert transform.flipped == flip
    assert transform.rotation == pytest.approx(angle, abs=1)
    assert transform.scale == pytest.approx(scale, rel=0.03)


@pytest.mark.parametrize("angle", [0, 73])
@pytest.mark.parametrize("n", [5, 12, 40])
def test_few_stars(make_sky, n, angle):
    sky = make_sky(n, margin=-120)
    views = [sky.view(shift, angle * k) for k, shift in enumerate(DITHERS)]
    assert sky.recovered(views, sky.match(views)) == 1


def test_a_hundred_thousand_stars(make_sky):
    sky = make_sky(100_000, size=4096)
    views = [sky.view(), sky.view(40 - 25j, 20)]
    assert sky.recovered(views, sky.match(views)) > 0.99


@pytest.mark.parametrize(("shift", "angle"), [(4 + 3j, 0), (350 + 100j, 0), (50, 30), (0, 135)])
@pytest.mark.parametrize("distortion", [2, 6])
def test_unknown_cubic_distortion(make_sky, shift, angle, distortion):
    sky = make_sky(3000, margin=300)
    views = [sky.view(k * shift, k * angle, distortion=distortion, error=0.05) for k in (0, 1, -1)]
    matching = sky.match(views)
    assert sky.recovered(views, matching) > 0.98
    first, other = (sky.project(k * shift, k * angle, distortion=distortion) for k in (0, 1))
    both = sky.inside(first) & sky.inside(other)
    x, y = matching.transforms[0].inverse(
        *matching.transforms[1](other[both].real, other[both].imag)
    )
    assert np.median(np.abs(x + 1j * y - first[both])) < 0.05


@pytest.mark.parametrize("angle", [0, 40])
def test_a_hundred_stars_among_brighter_cosmic_rays(make_sky, angle):
    sky = make_sky(100)
    views = [sky.view(shift, angle * k, rays=300) for k, shift in enumerate(DITHERS[:3])]
    assert sky.recovered(views, sky.match(views)) > 0.97


@pytest.mark.parametrize(("shift", "angle"), [(1.5, 0), (30 + 8j, 0), (10, 25)])
def test_hot_pixels_do_not_win(make_sky, shift, angle):
    sky = make_sky(60)
    hot = make_sky(400, seed=1).points
    views = [sky.view(hot=hot), sky.view(shift, angle, hot=hot)]
    assert sky.recovered(views, sky.match(views)) > 0.95


def test_undithered_and_repeated_exposures(make_sky):
    sky = make_sky(300)
    views = [sky.view(rays=100), sky.view(rays=100)]
    views.append(views[0])
    matching = sky.match(views)
    assert sky.recovered(views, matching) > 0.99
    assert np.array_equal(matching.star[0], matching.star[2])
    assert [note[:23] for note in matching.notes] == ["image 2 repeats image 0"]


def test_exposures_that_overlap_only_through_others(make_sky):
    sky = make_sky(12_000, margin=1500)
    views = [sky.view(620 * k + 30j, 7 * k, distortion=1) for k in (0, 2, -2, 1, -1)]
    matching = sky.match(views)
    assert not matching.left_out
    assert sky.recovered(views, matching) > 0.97


def test_a_ring_of_distorted_exposures_closes(make_sky):
    sky = make_sky(10_000, margin=700)
    ring = (0, 1, 2, 2 + 1j, 2 + 2j, 1 + 2j, 2j, 1j)
    views = [sky.view(620 * (place - 1 - 1j), distortion=3) for place in ring]
    assert sky.recovered(views, sky.match(views)) > 0.97


def test_long_and_short_exposures(make_sky):
    sky = make_sky(4000)
    views = [sky.view(gain=0.01, limit=np.sort(sky.flux)[-15]), sky.view(9, 50), sky.view(3j)]
    assert sky.recovered(views, sky.match(views)) > 0.99


def test_empty_and_unrelated_exposures_are_left_out(make_sky):
    sky = make_sky(200)
    views = [sky.view(limit=np.inf)]
    views += [make_sky(200, seed=1).view(), sky.view(3), sky.view(-2j)]
    matching = sky.match(views)
    assert "no stars" in matching.left_out[0]
    assert "does not overlap" in matching.left_out[1]
    assert matching.transforms[:2] == [None, None]
    assert np.all(matching.star[1] == -1)
    assert matching.transforms[2](10.0, 20.0) == pytest.approx((10, 20))
    assert sky.recovered(views[2:], sky.match(views[2:])) == 1


@pytest.mark.parametrize("n", [4, 8, 30, 300, 3000])
def test_unrelated_fields_never_match(make_sky, n):
    views = [make_sky(n, seed=seed).view() for seed in (1, 2)]
    with pytest.raises(InputError, match=r"no two exposures overlap.*image 0.*image 1"):
        make_sky.match(views)


def test_unrelated_clusters_with_common_hot_pixels_do_not_match(make_sky):
    hot = make_sky(100, seed=9).points
    views = []
    for seed in (1, 2):
        points = 400 + 400j + 25 * make_sky(1, seed=seed).noise(300)
        views.append(make_sky(points=points, seed=seed).view(hot=hot, fooled=0.2))
    with pytest.raises(InputError, match="no two exposures overlap"):
        make_sky.match(views)


def test_one_exposure_is_its_own_catalog(make_sky):
    view = make_sky(2).view()
    view.stars = StarList(
        *(np.append(c, v) for c, v in zip(view.stars, [np.nan, 1, 1, 1], strict=True))
    )
    matching = make_sky.match([view])
    assert matching.star[0][2] == -1
    assert matching.x[matching.star[0][:2]] == pytest.approx(view.stars.x[:2])


def test_no_stars_at_all(make_sky):
    with pytest.raises(InputError, match="no stars were found in image 0"):
        make_sky.match([make_sky(3).view(limit=np.inf)])


@pytest.mark.parametrize("jitter", [0, 0.5, 3])
@pytest.mark.parametrize("count", [3, 6, 30])
def test_a_lattice_of_equal_stars_takes_the_smallest_shift(make_sky, count, jitter):
    sky = make_sky(points=lattice(count=count, jitter=jitter), flux=np.full(count**2, 1e3))
    views = [sky.view(shift) for shift in DITHERS]
    assert sky.recovered(views, sky.match(views)) > 0.99


@pytest.mark.parametrize(("shift", "angle"), [(60 - 31j, 0), (24, 0), (5, 90), (3j, 160)])
def test_fluxes_break_the_tie_on_a_lattice(make_sky, shift, angle):
    sky = make_sky(points=lattice(count=50) - 200 - 200j)
    views = [sky.view(), sky.view(shift, angle)]
    matching = sky.match(views)
    assert sky.recovered(views, matching) > 0.99
    assert not matching.notes


def test_an_undecidable_lattice_is_reported(make_sky):
    sky = make_sky(points=lattice(count=50) - 200 - 200j, flux=np.full(2500, 1e3))
    views = [sky.view(), sky.view(7 - 9j)]
    matching = sky.match(views)
    assert sky.recovered(views, matching) > 0.99
    assert "repeating pattern" in matching.notes[0]


@pytest.mark.parametrize(("offset", "twist"), [(30, 0), (5000, 0), (0, 77)])
def test_a_wrong_wcs_is_corrected_and_outvoted(make_sky, offset, twist):
    sky = make_sky(500)
    views = [sky.view(0, angle) for angle in (0, 20, 50)]
    views[0].geometry = Geometry.from_wcs(tan_wcs((399.5 + offset, 399.5), twist), (800, 800))
    for view, angle in zip(views[1:], (20, 50), strict=True):
        view.geometry = Geometry.from_wcs(tan_wcs(angle=angle), (800, 800))
    matching = sky.match(views)
    assert sky.recovered(views, matching) > 0.99
    assert "disagree" in matching.warnings[0]
    corner = reference_wcs(matching.transforms).pixel_to_world(10, 700)
    assert corner.separation(tan_wcs().pixel_to_world(10, 700)).arcsec < 0.1


def test_skewed_and_distorted_pixels_are_matched_through_the_wcs(make_sky):
    sky = make_sky(800, margin=100)
    coordinates = tan_wcs().pixel_to_world(sky.points.real, sky.points.imag)
    views = []
    for angle, claimed in ((0, 0), (60, 60), (100, 10)):
        true, header = tan_wcs(angle=angle), tan_wcs(angle=claimed)
        for wcs in (true, header):
            wcs.wcs.cd = wcs.wcs.cd @ [[1.06, 0.08], [0, 0.95]]
            wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
            terms = np.array([[0, 0, 5e-5], [0, -8e-5, 0], [1e-4, 0, 0]])
            wcs.sip = Sip(terms, terms.T, None, None, wcs.wcs.crpix)
        x, y = true.world_to_pixel(coordinates)
        views.append(make_sky(points=x + 1j * y, flux=sky.flux, seed=angle).view())
        views[-1].geometry = Geometry.from_wcs(header, (800, 800))
    matching = sky.match(views)
    assert sky.recovered(views, matching) > 0.99
    assert [t.degree for t in matching.transforms] == [1, 1, 1]


def test_centroids_that_stray_apart_do_not_split_a_star(make_sky):
    sky = make_sky(200, margin=-20)
    views = [sky.view(shift, error=0.01) for shift in DITHERS]
    for view, offset in zip(views, (0, 1.3, 0.9, 0.5), strict=True):
        view.stars.x[view.identity == 7] += offset
    matching = sky.match(views)
    assert (
        len({s[view.identity == 7][0] for view, s in zip(views, matching.star, strict=True)}) == 1
    )


def test_a_narrow_overlap_does_not_bend_the_map_beyond_it(make_sky):
    sky = make_sky(5000, margin=700)
    first, second = (
        StarPattern.from_list(v.stars, v.geometry, 0.2) for v in map(sky.view, (0, 650))
    )
    warp = link_patterns(second, first, 1).match.warp
    assert np.abs(warp(second.points) - second.points - 650).max() < 1.2


@pytest.mark.parametrize(("shift", "fooled"), [(0.5, 0), (1.0, 1)])
def test_hot_pixels_do_not_shorten_a_small_dither(make_sky, shift, fooled):
    sky, hot = make_sky(80), make_sky(200, seed=1).points
    views = [sky.view(k * shift, hot=hot, fooled=fooled, error=0.03) for k in (0, 1)]
    assert sky.match(views).transforms[1](400, 400)[0] == pytest.approx(400 + shift, abs=0.05)


def test_a_distorted_exposure_is_placed_by_all_that_it_overlaps(make_sky):
    sky = make_sky(6000, margin=500)
    views = [sky.view(shift, distortion=6) for shift in (0, 500, 500j, 500 + 500j, 250 + 250j)]
    assert sky.recovered(views, sky.match(views)) > 0.97
