"""Positions and fluxes of stars whose PSF depends on their colour or on their brightness.

The camera is like WFC3/IR, with six dithers in each of two filters. GalSim gives a second truth
that shares no code with the package. Install it with ``pip install galsim``.
"""

import time
import warnings
from dataclasses import dataclass

import numpy as np
from astropy.table import Table, vstack
from reporting import make_parser, print_row, run_figures
from scipy.spatial import KDTree

from epsfastrom import IterativeEPSFBuilder, StarFitter, proper_motions
from epsfastrom.datasets import simulate_exposures

SIGMA_PER_MEDIAN = 1.4826
N_DITHERS = 6
GAIN = 2.0
READ_NOISE = 10.0
SKY = 30.0
FLUXES = 2e3, 1e5
PIXELS_PER_STAR = 600

# These make the brightest stars lose 3.5 % of their peak, and 3 % of their fullest pixel's charge.
BRIGHTER_FATTER = 2.3e-7
NONLINEARITY = 3.3e-7


@dataclass
class Field:
    """Images, and for each the true (x, y) and flux of every star."""

    images: list
    filters: list | None
    places: list
    fluxes: list
    color: np.ndarray


def random_stars(size, seed, fluxes=FLUXES):
    rng = np.random.default_rng(seed)
    n = size**2 // PIXELS_PER_STAR
    x, y = rng.uniform(8, size - 8, (2, n))
    flux = np.exp(rng.uniform(*np.log(fluxes), n))
    return Table({"x": x, "y": y, "flux": flux, "color": rng.uniform(-1, 1, n)})


def in_filter(stars, sign):
    """The stars in the bluer (-1) or the redder (1) filter. A unit of colour is a magnitude."""
    stars = stars.copy()
    stars["flux"] *= 10 ** (0.2 * sign * stars["color"])
    return stars


def simulated(stars, size, seed, cameras=("f110w", "f160w"), **effects):
    field = Field([], [], [], [], np.array(stars["color"]))
    for index, camera in enumerate(cameras):
        own = in_filter(stars, 2 * index - 1) if len(cameras) > 1 else stars
        sim = simulate_exposures(
            stars=own,
            shape=(size, size),
            dithers=N_DITHERS,
            psf=camera,
            gain=GAIN,
            read_noise=READ_NOISE,
            sky=SKY,
            seed=10 * seed + index,
            **effects,
        )
        field.images += sim.images
        field.filters += [camera] * N_DITHERS
        field.places += [np.array(sim.positions(k)) for k in range(N_DITHERS)]
        field.fluxes += [np.array(own["flux"])] * N_DITHERS
    return field


def build(field):
    noise = {"gain": GAIN, "read_noise": READ_NOISE}
    builder = IterativeEPSFBuilder(**noise, n_threads=1, progress_bar=False)
    return builder(field.images, filters=field.filters)


def less_surface(values, x, y, weights):
    """Take off a cubic over the chip, since the centre and the unit of flux are conventions."""
    u, v = ((each - each.mean()) / each.std() for each in (x, y))
    design = np.array([u**i * v**j for i in range(4) for j in range(4 - i)]).T
    return values - design @ robust_fit(design, values, weights)


def robust_fit(design, values, weights):
    kept = np.ones(len(values), bool)
    for _ in range(4):
        scaled = design[kept] * weights[kept, None]
        solution = np.linalg.lstsq(scaled, (values * weights)[kept])[0]
        pulls = np.abs(values - design @ solution) * weights
        kept = pulls < 4 * SIGMA_PER_MEDIAN * np.median(pulls)
    return solution


def refitted(result, field):
    """The fits of a field's images with a result's ePSFs and colours, as one table."""
    catalog = result.catalog
    tree = KDTree(np.column_stack([catalog["x"], catalog["y"]]))
    distance, row = tree.query(field.places[0].T)
    names = {"color", "width"} & set(catalog.colnames)
    colors = {name: np.where(distance < 0.5, catalog[name][row], np.nan) for name in names}
    tables = []
    for k, (image, (x, y)) in enumerate(zip(field.images, field.places, strict=True)):
        epsf = result.filter_epsfs[field.filters[k]]
        fitter = StarFitter(epsf, gain=GAIN, read_noise=READ_NOISE)
        with warnings.catch_warnings(action="ignore"):  # It sees that the images have no noise.
            tables.append(fitter(image, Table({"x": x, "y": y, **colors})))
        tables[-1]["exposure"] = k
    return vstack(tables, metadata_conflicts="silent")


def errors_of(measurements, field):
    """A table of the unflagged measurements, with their errors against the truth."""
    parts = []
    for k, (places, fluxes) in enumerate(zip(field.places, field.fluxes, strict=True)):
        rows = measurements[(measurements["exposure"] == k) & (measurements["flags"] == 0)]
        fitted = np.array([rows["x_fit"], rows["y_fit"]])
        distance, star = KDTree(places.T).query(fitted.T, k=2)
        alone = (distance[:, 0] < 0.3) & (distance[:, 1] > 4)
        rows, fitted, star = rows[alone], fitted[:, alone], star[alone, 0]
        weights = 1 / np.array(rows["x_err"])
        ratio = np.log(np.array(rows["flux_fit"]) / fluxes[star])
        offsets = [*(fitted - places[:, star]), ratio]
        dx, dy, excess = (less_surface(each, *fitted, weights) for each in offsets)
        parts.append(
            {
                "filter": np.full(len(star), k // N_DITHERS),
                "phase": places[:, star].T,
                "offset": np.column_stack([dx, dy]),
                "error": np.column_stack([rows["x_err"], rows["y_err"]]),
                "excess": excess,
                "flux": fluxes[star],
                "color": field.color[star],
            }
        )
    return Table({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def classes_of(rows):
    """The bluest, the reddest, the faintest and the brightest quarter in each filter."""
    for own in rows.group_by("filter").groups:
        for name in ("color", "flux"):
            low, high = np.quantile(own[name], [0.25, 0.75])
            yield own[own[name] < low]
            yield own[own[name] > high]


def bias_and_shift(rows):
    """Half the range of two harmonics of the phase, and the mean offset, on the worse axis."""

    def waves(phase):
        angles = 2 * np.pi * np.outer(phase, [1, 2])
        return np.column_stack([np.sin(angles), np.cos(angles), np.ones(len(phase))])

    found = []
    for axis in (0, 1):
        design = waves(rows["phase"][:, axis])
        solution = robust_fit(design, rows["offset"][:, axis], 1 / rows["error"][:, axis])
        found.append((np.ptp(waves(np.linspace(0, 1, 50)) @ solution) / 2, abs(solution[-1])))
    return np.max(found, axis=0)


def catalog_pull(result, field):
    """The robust rms of the catalogue's errors over its error bars, for the brightest quarter."""
    stars = result.catalog[result.catalog["flags"] == 0]
    stars = stars[stars["flux"] > np.quantile(stars["flux"], 0.75)]
    fitted = np.array([stars["x"], stars["y"]])
    star = KDTree(field.places[0].T).query(fitted.T)[1]
    errors = np.array([stars["x_err"], stars["y_err"]])
    offsets = fitted - field.places[0][:, star]
    pulls = [less_surface(d, *fitted, 1 / e) / e for d, e in zip(offsets, errors, strict=True)]
    return SIGMA_PER_MEDIAN * np.median(np.abs(pulls))


def print_scores(label, field, noiseless=None):
    """The noise of a class's own stars is in its bias, but not in that of ``noiseless`` images."""
    start = time.process_time()
    result = build(field)
    seconds = time.process_time() - start
    rows = errors_of(result.measurements, field)
    classes = list(classes_of(rows))
    pure = np.nan
    if noiseless is not None:
        again = errors_of(refitted(result, noiseless), noiseless)
        pure = max(bias_and_shift(each)[0] for each in classes_of(again))
    bias, shift = np.max([bias_and_shift(each) for each in classes], axis=0)
    flux_bias = max(abs(np.median(each["excess"])) for each in classes)
    bright = rows[rows["flux"] > np.quantile(rows["flux"], 0.75)]
    print_row(
        label,
        f"{bias:.4f} / {pure:.4f}",
        f"{shift:.4f}",
        f"{SIGMA_PER_MEDIAN * np.median(np.abs(bright['offset'])):.5f}",
        f"{100 * flux_bias:.2f}",
        f"{SIGMA_PER_MEDIAN * np.median(np.abs(bright['offset'] / bright['error'])):.2f}"
        f" / {catalog_pull(result, field):.2f}",
        "+".join(result.epsf.meta.get("terms", [])) or "none",
        f"{seconds:.1f}",
    )
    return result


def print_header():
    print_row("", "bias, px", "shift, px", "bright, px", "flux bias, %", "pulls", "terms", "CPU, s")


def simulator(options):
    """The worst class of stars, in the package's own simulator."""
    cases = {
        "one ePSF is true": {},
        "wavelength +/- 5 %": {"chromatic": 0.05},
        "brighter-fatter": {"brighter_fatter": BRIGHTER_FATTER},
        "non-linearity": {"nonlinearity": NONLINEARITY},
        "one filter, one ePSF": {"cameras": ["f110w"]},
        "one filter, wavelength +/- 5 %": {"cameras": ["f110w"], "chromatic": 0.05},
    }
    print_header()
    for label, effects in cases.items():
        for seed in (0, 1):
            stars = random_stars(options.size, seed)
            fields = [
                simulated(stars, options.size, seed, noise=noise, **effects)
                for noise in (True, False)
            ]
            print_scores(f"{label}, seed {seed}", *fields)


def galsim_truth(options):
    """The worst class of stars, with GalSim's chromatic optics and with its silicon sensor."""
    import galsim_fields

    print_header()
    for seed in (0, 1):
        stars = random_stars(options.size, seed)
        print_scores(f"chromatic optics, seed {seed}", galsim_fields.chromatic(stars, options.size))
    for seed in (0, 1):
        stars = random_stars(options.size * 2 // 3, seed)
        field = galsim_fields.silicon(stars, options.size * 2 // 3, seed)
        print_scores(f"silicon sensor, seed {seed}", field)


def refraction(options):
    """The trend of proper motions with colour, if refraction differs by 0.05 px a magnitude."""
    print_row("", "px per mag", "its error", "pull")
    for seed in (0, 1):
        stars = random_stars(options.size, seed)
        # Within an epoch the telescope tracks, so that the refraction turns and grows.
        hours = np.linspace(-1, 1, N_DITHERS)
        results = [
            build(simulated(stars, options.size, seed + 2 * epoch, refraction=shifts))
            for epoch, shifts in enumerate(
                np.column_stack([0.03 * hours, mean + 0.01 * hours**2]) for mean in (0.0, 0.05)
            )
        ]
        motions = proper_motions(results, epochs=[0, 1])
        motions = motions[motions["flags"] == 0]
        star = KDTree(np.c_[stars["x"], stars["y"]]).query(np.c_[motions["x"], motions["y"]])[1]
        color = np.array(stars["color"][star])
        weights = 1 / np.array(motions["pm_y_err"])
        design = np.column_stack([color, np.ones(len(color))])
        slope = robust_fit(design, np.array(motions["pm_y"]), weights)[0]
        error = np.sum((color * weights) ** 2) ** -0.5
        pull = SIGMA_PER_MEDIAN * np.median(np.abs(motions["pm_y"] * weights))
        print_row(f"seed {seed}", f"{slope:.5f}", f"{error:.5f}", f"{pull:.2f}")


FIGURES = {"simulator": simulator, "galsim": galsim_truth, "refraction": refraction}

if __name__ == "__main__":
    run_figures(FIGURES, make_parser(__doc__, FIGURES, photutils_images=0).parse_args())
