"""The verdict on a build, in plain words."""

import math
from dataclasses import replace
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from epsfastrom.pixel_phase.error import PixelPhaseError
from epsfastrom.results.classes import StarClass
from epsfastrom.scene.flags import StarFlag

if TYPE_CHECKING:
    from epsfastrom.results.result import BuildResult

# A bias is detected at this many sigma.
DETECTION = 3.0

# A bias of this share of the scatter adds under 2 % to the error of one measurement.
SMALL = 0.25

# Cosmic rays and blends spoil a far smaller share of the fits, except in a cluster's core.
MOST_POOR = 1 / 3

# A source of lower S/N fits any ePSF.
TELLING_SNR = 10.0

# This many names fill a line.
MOST_NAMES = 5

_FEWEST_PER_REGION = 8

_TRAIT_WORDS = {"color": "colour", "width": "width", "flux": "brightness"}


def verdict_text(result: "BuildResult") -> str:
    """Format the verdict as a few lines of plain text."""
    findings = [f"{label}: {text}" for label, text in findings_of(result)]
    remarks = [f"{label}: {text}" for label, text in remarks_of(result)]
    return "\n".join([headline(result), *findings, *remarks])


def summary_html(result: "BuildResult") -> str:
    """Format the verdict as a fragment of HTML, for the report and for notebooks."""
    left = 'style="text-align: left"'
    findings = [(label, text.replace("+/-", "±")) for label, text in findings_of(result)]
    rows = "\n".join(
        ('<tr class="warning">' if label == "Warning" else "<tr>")
        + f"<th {left}>{escape(label)}</th><td {left}>{escape(text)}</td></tr>"
        for label, text in findings + remarks_of(result)
    )
    lead = f"<p><strong>{escape(headline(result))}</strong></p>"
    return f'<div class="verdict tex2jax_ignore mathjax_ignore">{lead}\n<table>{rows}</table></div>'


def headline(result: "BuildResult") -> str:
    """State the worst that is known, then whether the positions are free of pixel-phase error."""
    error = result.pixel_phase
    reserved = result.reserved_pixel_phase
    doubts = []
    if (share := _poorly_fitted(result)) > MOST_POOR:
        doubts.append(
            f"The ePSF fits poorly in {share:.0%} of the measurements of bright sources, so their "
            "positions may be worse than the figures below say"
        )
    if not result.converged:
        doubts.append("The solution did not converge")
    if reserved is not None and _contradicts(reserved, _at_test(result)):
        amplitude = _telling(reserved, reserved)[0]
        doubts.append(
            f"The reserved stars show a pixel-phase error of {amplitude:#.2g} px, "
            "significantly more than the others"
        )
    else:
        doubts.append(_bias(error))
    if (worst := _worst_class(result)) is not None and _stands_out(worst.error, error):
        amplitude = worst.error.field_amplitude
        doubts.append(f"The positions of {worst.label} are biased by {amplitude:#.2g} px")
    if result.warnings:
        doubts.append(f"See the warning{'s' * (len(result.warnings) > 1)} below")
    return ". ".join(doubts) + "."


def _bias(error: PixelPhaseError) -> str:
    if not math.isfinite(error.amplitude):
        return "The pixel-phase error is unknown: no well-exposed star could be measured"
    # The whole field has nine times the stars, and can show what no single region does.
    for amplitude, uncertainty, where in (
        (error.amplitude, error.uncertainty, "in the worst region"),
        (error.field_amplitude, error.field_uncertainty, "over the field"),
    ):
        if amplitude > DETECTION * uncertainty:
            size = f"{amplitude:#.2g} px {where}"
            if amplitude < SMALL * error.scatter:
                share = amplitude / error.scatter
                return f"The pixel-phase error is small: {size}, {share:.0%} of the scatter"
            return f"Positions are biased with pixel phase, by {size}"
    limit = f"{error.amplitude + 2 * error.uncertainty:#.2g} px"
    if not error.constrained[:, 0].all():
        return f"For want of dithers, a pixel-phase error of up to {limit} cannot be excluded"
    return f"No significant pixel-phase error is seen: it is probably below {limit}"


def _worst_class(result: "BuildResult") -> StarClass | None:
    """Find the class whose bias is surely the largest. Noise gives faint stars high estimates."""
    return max(result._star_classes, key=lambda each: _at_least(each.error), default=None)


def _at_least(error: PixelPhaseError) -> float:
    return error.field_amplitude - DETECTION * error.field_uncertainty


def _stands_out(own: PixelPhaseError, error: PixelPhaseError) -> bool:
    """Tell whether a class has a bias that matters, and that the figure for all stars hides."""
    return _at_least(own) > error.field_amplitude and own.field_amplitude > SMALL * own.scatter


def _classes(result: "BuildResult") -> str:
    if (worst := _worst_class(result)) is None:
        return ""
    amplitude = with_uncertainty(worst.error.field_amplitude, worst.error.field_uncertainty)
    traits = {each.trait for each in result._star_classes}
    words = [word for trait, word in _TRAIT_WORDS.items() if trait in traits]
    return f"{amplitude} px for {worst.label}, the worst quarter by {' and '.join(words)}"


def _poorly_fitted(result: "BuildResult") -> float:
    """Return the share of poor fits among unsaturated measurements bright enough to show one."""
    rows = result.measurements
    flags = np.asarray(rows["flags"])[rows["flux_fit"] > TELLING_SNR * rows["flux_err"]]
    flags = flags[flags & StarFlag.SATURATED == 0]
    return float(np.mean(flags & StarFlag.POOR_FIT != 0)) if flags.size else 0.0


def findings_of(result: "BuildResult") -> list[tuple[str, str]]:
    """List the figures behind the headline, as (label, text)."""
    error = result.pixel_phase
    findings = [
        ("Data", _data(result)),
        ("ePSF", _model(result)),
        ("Scatter", _scatter(error)),
        ("Pixel-phase error", _amplitudes(error) + _worst_chip(result)),
        ("Classes", _classes(result)),
        ("Reserved stars", _reserved(_at_test(result), result.reserved_pixel_phase)),
        ("Dithers", _dithers(error)),
        ("Frame", _frame(result)),
        ("Stability", _stability(result)),
        ("Convergence", _convergence(result)),
    ]
    return [(label, text) for label, text in findings if text]


def remarks_of(result: "BuildResult") -> list[tuple[str, str]]:
    """List the build's warnings, then its notes, as (label, text)."""
    warnings = [("Warning", text) for text in result.warnings]
    return warnings + [("Note", text) for text in result.notes]


def with_uncertainty(value: float, uncertainty: float, sign: str = "+/-") -> str:
    """Format both numbers to two significant digits of the uncertainty, but to 1e-4 at most."""
    if not math.isfinite(value + uncertainty):
        return "unknown"
    uncertainty = max(uncertainty, 1e-4)
    digits = min(max(1 - math.floor(math.log10(uncertainty)), 0), 4)
    return f"{value:.{digits}f} {sign} {uncertainty:.{digits}f}"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}" + ("" if number == 1 else "s")


def _data(result: "BuildResult") -> str:
    used = np.count_nonzero(result.exposures["used"])
    rows = result.measurements
    selected = np.unique(rows["id"][rows["selected"]]).size
    images = _count(len(result.exposures), "image" if result.chip_epsfs else "exposure")
    if result.chip_epsfs:
        images += f" of {_count(len(set(result.exposures['chip'])), 'chip')}"
    return (
        f"{used} of {images} used; "
        f"{_count(len(result.catalog), 'star')}, {selected} of them well exposed"
    )


def _model(result: "BuildResult") -> str:
    epsf = result.epsf
    settings = result.settings
    ny, nx = epsf.data.shape[:2]
    parts = [
        f"{ny}x{nx} fiducials" if nx * ny > 1 else "one for the whole field",
        f"oversampling {epsf.oversampling}",
        f"radius {epsf.radius:g} px",
    ]
    if settings.get("fwhm"):
        parts.append(f"FWHM {settings['fwhm']:.2f} px")
    if result.chip_epsfs:
        parts.append("separate for each chip")
    if result.filter_epsfs:
        parts.append(f"separate for {', '.join(map(str, result.filter_epsfs))}")
    epsfs = (result.chip_epsfs or result.filter_epsfs or {"": epsf}).values()
    terms = {name for each in epsfs for name in each.meta.get("terms", ())}
    if terms:
        words = sorted(_TRAIT_WORDS.get(name, name) for name in terms)
        parts.append(f"with terms in {' and '.join(words)}")
    if result.exposure_epsfs:
        parts.append(f"corrected for {_count(len(result.exposure_epsfs), 'exposure')}")
    method = settings.get("method")
    return (f"{method} method; " if method else "held fixed; ") + ", ".join(parts)


def _scatter(error: PixelPhaseError) -> str:
    if not math.isfinite(error.scatter):
        return "unknown, as no star was measured twice"
    return f"{error.scatter:.4f} px per measurement and axis, for the well-exposed stars"


def _amplitudes(error: PixelPhaseError) -> str:
    if not math.isfinite(error.amplitude):
        return "unknown"
    return (
        f"{with_uncertainty(error.amplitude, error.uncertainty)} px in the worst of nine regions; "
        f"{with_uncertainty(error.field_amplitude, error.field_uncertainty)} px over the field"
    )


def _worst_chip(result: "BuildResult") -> str:
    return f" of chip {result.history['chip'][-1]}, the worst" if result.chip_epsfs else ""


def _at_test(result: "BuildResult") -> PixelPhaseError:
    """Give the error of the other stars when the reserved ones were tested.

    The ePSF has improved since, so beside the final error the reserved stars would seem biased.
    """
    return replace(result.pixel_phase, **result.history.meta.get("at_test", {}))


def _reserved(error: PixelPhaseError, reserved: PixelPhaseError | None) -> str:
    if reserved is None or not math.isfinite(reserved.amplitude):
        return ""
    verb = "is" if _contradicts(reserved, error) else "is not"
    return (
        f"{with_uncertainty(*_telling(reserved, reserved))} px from "
        f"{_count(reserved.n_stars, 'star')} held out, which {verb} significantly more"
    )


def _contradicts(reserved: PixelPhaseError, error: PixelPhaseError) -> bool:
    held_out, its_error = _telling(reserved, reserved)
    others, their_error = _telling(error, reserved)
    return held_out - others > 3 * math.hypot(its_error, their_error)


def _telling(error: PixelPhaseError, reserved: PixelPhaseError) -> tuple[float, float]:
    """Return the worst region's amplitude and error, or the field's if reserved stars are few.

    A region has eight coefficients, and one blend among so few stars can fit them all.
    """
    if reserved.n_stars < _FEWEST_PER_REGION * 9:
        return error.field_amplitude, error.field_uncertainty
    return error.amplitude, error.uncertainty


def _dithers(error: PixelPhaseError) -> str:
    first, second = (
        " and ".join(axis for axis, seen in zip("xy", column, strict=True) if not seen)
        for column in error.constrained.T
    )
    if not error.n_stars:
        return ""
    if first:
        return (
            f"they cannot constrain the bias in {first}, so the estimate rests on the fitted "
            f"phases of {_count(error.n_stars, 'star')}, whose true phases are taken to be uniform"
        )
    if second:
        return (
            f"they cannot constrain the second harmonic of the bias in {second}; the uncertainty "
            "allows for one about as large as the first"
        )
    return ""


def _frame(result: "BuildResult") -> str:
    if result.distortion is not None or result.settings.get("wide_dithers") is not False:
        return ""
    return (
        "it keeps any distortion that the headers lack; to solve for that takes offsets of a third "
        "of the chip and a rotation"
    )


def _stability(result: "BuildResult") -> str:
    names = [str(name) for name in result.exposures["name"][result.exposures["differs"]]]
    if len(names) > MOST_NAMES:
        names[MOST_NAMES:] = [f"{len(names) - MOST_NAMES} more"]
    return f"the PSF differs in {', '.join(names)}" if names else ""


def _convergence(result: "BuildResult") -> str:
    iterations = _count(int(max(result.history["iteration"], default=0)), "iteration")
    return f"reached after {iterations}" if result.converged else f"not reached in {iterations}"
