import re
from dataclasses import replace

import numpy as np
import pytest

from epsfastrom import StarFlag
from epsfastrom.results.verdict import headline, verdict_text, with_uncertainty


@pytest.mark.parametrize(
    ("amplitude", "uncertainty", "words"),
    [
        (0.001, 0.001, "No significant pixel-phase error is seen: it is probably below 0.0030 px."),
        (0.001, 0.0002, "is small: 0.0010 px in the worst region, 5% of the scatter."),
        (0.02, 0.003, "Positions are biased with pixel phase, by 0.020 px in the worst region."),
        (np.nan, np.nan, "is unknown"),
    ],
)
def test_headline_follows_the_evidence(dithered, amplitude, uncertainty, words):
    error = replace(
        dithered.pixel_phase, amplitude=amplitude, uncertainty=uncertainty, scatter=0.02
    )
    assert words in headline(replace(dithered, pixel_phase=error))


def test_a_bias_that_only_the_whole_field_shows_is_not_denied(dithered):
    sizes = {"amplitude": 0.02, "uncertainty": 0.01, "scatter": 0.02}
    error = replace(dithered.pixel_phase, field_amplitude=0.008, field_uncertainty=0.002, **sizes)
    text = headline(replace(dithered, pixel_phase=error))
    assert text.startswith("Positions are biased with pixel phase, by 0.0080 px over the field")


def test_many_poor_fits_come_first(dithered):
    rows = dithered.measurements.copy()
    rows["flags"] = np.where(np.arange(len(rows)) % 5, StarFlag.POOR_FIT, 0)
    assert "poorly" not in headline(dithered)
    assert re.match(
        "The ePSF fits poorly in (79|80|81)%", headline(replace(dithered, measurements=rows))
    )


def test_limits_of_the_dithers_are_stated(dithered, undithered):
    assert "4 of 4 exposures used" in verdict_text(dithered)
    assert "cannot constrain the second harmonic of the bias in x and y" in verdict_text(dithered)
    text = verdict_text(undithered)
    assert text.startswith("For want of dithers")
    assert "one for the whole field" in text
    assert "nan" not in text


def test_doubts_are_stated(dithered):
    reserved = replace(dithered.pixel_phase, amplitude=0.05)
    doubtful = replace(
        dithered, converged=False, reserved_pixel_phase=reserved, warnings=("a",), notes=("b",)
    )
    lines = verdict_text(doubtful).splitlines()
    assert lines[0].startswith("The solution did not converge. The reserved stars show a pixel")
    assert "0.050 px" in lines[0]
    assert "No significant" not in lines[0]
    assert lines[0].endswith("See the warning below.")
    assert lines[-2:] == ["Warning: a", "Note: b"]


def test_numbers_are_rounded_to_their_uncertainty():
    assert with_uncertainty(0.12345, 0.0234) == "0.123 +/- 0.023"
    assert with_uncertainty(0.00052, 0.0) == "0.0005 +/- 0.0001"
    assert with_uncertainty(0.1, np.nan) == "unknown"


def test_a_few_reserved_stars_are_judged_over_the_whole_field(dithered):
    wild = replace(dithered.pixel_phase, amplitude=0.2, uncertainty=0.03)
    few, many = (
        verdict_text(replace(dithered, reserved_pixel_phase=replace(wild, n_stars=n)))
        for n in (40, 400)
    )
    assert "is not significantly more" in few
    assert "reserved stars show a pixel-phase error of 0.20 px" in many
