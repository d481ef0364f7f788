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
    """The paper's setting against EPSFBuilder, per star image (50 times; under 600 MB)."""
    sim = simulate(options, 0)
    print_row("", "star images", "seconds", "ms per image", "peak MB")
    costs = [
        _print_build(label, *_build_from_files(sim, n_threads))
        for label, n_threads in (
            ("epsfastrom, default threads", None),
            ("epsfastrom, one thread", 1),
        )
    ]
    # Its cutouts are made beforehand, whereas our time runs from the files to the result.
    stars = with_photutils.linked_stars(sim, options.photutils_images)
    theirs = _print_build("EPSFBuilder, a subset", *in_new_process(_time_photutils, stars))
    print_row("ratio, default threads", "", "", f"{theirs / costs[0]:.0f}")
    print_row("ratio, one thread", "", "", f"{theirs / costs[1]:.0f}")
    print("  Star images are those that shape the ePSF; epsfastrom also fits all the others.")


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
    print_row("", "seconds", "peak MB", "time ratio", "memory ratio")
    base = None
    for label, settings in cases.items():
        (elapsed, _), memory = _build_from_files(simulate(options, 0, **settings), None)
        base = base or (elapsed, memory)
        ratios = (f"{elapsed / base[0]:.1f}", f"{memory / base[1]:.1f}")
        print_row(label, f"{elapsed:.1f}", f"{memory:.0f}", *ratios)


def _print_build(label, outcome, memory):
    elapsed, n_images = outcome
    print_row(label, n_images, f"{elapsed:.1f}", f"{1e3 * elapsed / n_images:.3f}", f"{memory:.0f}")
    return elapsed / n_images


def _build_from_files(sim, n_threads):
    with tempfile.TemporaryDirectory() as folder:
        return in_new_process(_time_build, sim.write(folder), n_threads)


def _time_build(paths, n_threads):
    builder = epsfastrom.IterativeEPSFBuilder(n_threads=n_threads, progress_bar=False)
    start = time.perf_counter()
    result = quietly(builder, paths)
    return time.perf_counter() - start, np.count_nonzero(result.measurements["selected"])


def _time_photutils(stars):
    return seconds(with_photutils.build_epsf, stars), stars.n_all_stars
