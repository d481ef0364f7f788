"""The verdict on simulated images, whose true errors are known."""

import numpy as np
import pytest

from epsfastrom import EPSFWarning, IterativeEPSFBuilder, measure_exposures
from epsfastrom.datasets import simulate_exposures

pytestmark = pytest.mark.slow


def test_reported_error_of_a_build_agrees_with_the_true_one(field, dithered):
    error = dithered.pixel_phase
    truth = field.pixel_phase_error(dithered.epsf).max()
    assert abs(error.amplitude - truth) < 2 * error.uncertainty
    assert error.uncertainty < 0.004
    assert not dithered.exposures["differs"].any()


@pytest.mark.filterwarnings("ignore:a pixel-phase error")
@pytest.mark.parametrize(("width", "sense"), [(0.9, 1), (1.15, -1)])
def test_epsf_of_another_epoch_shows_a_trend(width, sense):
    sim = simulate_exposures(shape=(200, 200), n_faint=0, dithers=6)
    other = simulate_exposures(shape=(200, 200), n_stars=0, dithers=1, widths=width).true_epsf()
    result = measure_exposures(other, sim.images, gain=sim.gain, read_noise=sim.read_noise)
    error, truth = result.pixel_phase, sim.pixel_phase_error(other).max()
    assert abs(error.amplitude - truth) < 2 * error.uncertainty < truth / 2
    # Too sharp an ePSF pushes stars away from the centres of pixels, as in the paper's figure 14.
    assert np.all(sense * error.region_coefficients[..., 0] > 0.002)
    assert str(result).startswith("Positions are biased")
    assert not result.exposures["differs"].any()


def test_defocused_exposure_is_named():
    widths = np.where(np.arange(15) == 2, 1.08, 1)
    sim = simulate_exposures(shape=(160, 160), n_faint=0, dithers=15, widths=widths)
    builder = IterativeEPSFBuilder(gain=sim.gain, read_noise=sim.read_noise, per_exposure=False)
    with pytest.warns(EPSFWarning) as caught:
        result = builder(sim.images)
    assert any("exposure 2 is broader" in str(warning.message) for warning in caught)
    assert np.flatnonzero(result.exposures["differs"]).tolist() == [2]
    assert "Stability: the PSF differs in exposure 2\n" in str(result)


def test_exposures_that_differ_alike_share_a_note():
    widths = [1, 1, 1.12, 1, 1.12, 0.9]
    sim = simulate_exposures(shape=(160, 160), n_faint=0, dithers=6, widths=widths)
    builder = IterativeEPSFBuilder(gain=7, read_noise=5, per_exposure=True, search=False)
    notes = [note.partition(" than")[0] for note in builder(sim.images).notes if "PSF of" in note]
    assert notes == [
        "the PSF of exposure 5 is sharper",
        "the PSF of exposure 2, exposure 4 is broader",
    ]
