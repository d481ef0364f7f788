"""The speed and memory of whole builds, each in a process of its own."""

import tempfile
import time

import numpy as np
import with_photutils
from cases import quietly, simulate
from reporting import PAPER_SIZE, print_row
from timing import in_new_process, seconds

import epsfastrom


def building(options):
    """The paper's setting against EPSFBuilder, per star image (150 times; under 600 MB)."""
    sim = simulate(options, 0)
    print_row("", "star images", "CPU seconds", "ms per image", "peak MB")
    ours = _print_build("epsfastrom", *_build_from_files(sim))
    if not with_photutils.can_build(len(sim.images), options.photutils_images):
        return
    # Its cutouts are made beforehand, whereas our time runs from the files to the result.
    stars = with_photutils.linked_stars(sim, options.photutils_images)
    theirs = _print_build("EPSFBuilder, a subset", *in_new_process(_time_photutils, stars))
    print_row("ratio", "", "", f"{theirs / ours:.0f}")
    print("  Star images are those that shape the ePSF; epsfastrom also fits all the others.")


def series(options):
    """A drifting series with changing seeing: 200 frames against 20, per frame (at most 1.2)."""
    print_row("frames", "star images", "CPU seconds", "per frame", "ratio", "peak MB")
    base = None
    for n_frames in (20, 200):
        # The same night, more finely sampled: it drifts by a tenth of the chip.
        rng, night = np.random.default_rng(0), np.linspace(0, 1, n_frames)
        drift = np.outer(night, [0.05, 0.02]) * options.size + rng.normal(0, 0.3, (n_frames, 2))
        seeing = 1 + 0.15 * np.sin(7 * night) + rng.normal(0, 0.03, n_frames)
        settings = {"dithers": drift - drift[0], "widths": seeing, "psf": 2.5}
        sim = simulate(options, 0, n_stars=250, side=400, **settings)
        (elapsed, n_images), memory = _build_from_files(sim)
        base = base or elapsed / n_frames
        cells = f"{elapsed:.1f}", f"{elapsed / n_frames:.2f}", f"{elapsed / n_frames / base:.2f}"
        print_row(str(n_frames), n_images, *cells, f"{memory:.0f}")


def scaling(options):
    """Ten times the exposures, and ten times the stars (time and memory at most 12 times)."""
    rays = round(3000 * (options.size / PAPER_SIZE) ** 2)
    cases = {
        "the paper's setting": {},
        "150 exposures": {"dithers": 150},
        "ten times the stars, 4096x4096 frames": {
            "n_stars": 30_000,
            "side": 4096,
            "cosmic_rays": rays,
        },
    }
    print_row("", "CPU seconds", "peak MB", "time ratio", "memory ratio")
    base = None
    for label, settings in cases.items():
        (elapsed, _), memory = _build_from_files(simulate(options, 0, **settings))
        base = base or (elapsed, memory)
        ratios = (f"{elapsed / base[0]:.1f}", f"{memory / base[1]:.1f}")
        print_row(label, f"{elapsed:.1f}", f"{memory:.0f}", *ratios)


def _print_build(label, outcome, memory):
    elapsed, n_images = outcome
    print_row(label, n_images, f"{elapsed:.1f}", f"{1e3 * elapsed / n_images:.3f}", f"{memory:.0f}")
    return elapsed / n_images


def _build_from_files(sim):
    with tempfile.TemporaryDirectory() as folder:
        return in_new_process(_time_build, sim.write(folder))


def _time_build(paths):
    builder = epsfastrom.IterativeEPSFBuilder(n_threads=1, progress_bar=False)
    start = time.process_time()
    result = quietly(builder, paths)
    return time.process_time() - start, np.count_nonzero(result.measurements["selected"])


def _time_photutils(stars):
    return seconds(lambda: with_photutils.build_epsf(stars)), stars.n_all_stars
