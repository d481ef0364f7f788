"""Each rule that tells stars from cosmic rays and hot pixels, on a case that only it can catch."""

from types import SimpleNamespace

import numpy as np
import pytest

from epsfastrom.finding.recurrence import vet_detections
from epsfastrom.scene.stars import Reason


def judge(entries, step, snr=10, n=8):
    """For entries (x on the sky, exposures that show it, thin), in exposures ``step`` apart."""
    x, _, thin = (np.array(column, object) for column in zip(*entries, strict=True))
    x, thin, y = x.astype(float), thin.astype(bool), np.full(len(entries), 20.0)
    stars = [np.flatnonzero([k in seen for _, seen, _ in entries]) for k in range(n)]
    found = [
        SimpleNamespace(
            sources=SimpleNamespace(x=x[star] + k * step, y=y[star], thin=thin[star], snr=snr),
            geometry=SimpleNamespace(shape=(40, 200), corner=np.zeros((2, 1))),
            fwhm=1.5,
        )
        for k, star in enumerate(stars)
    ]
    transforms = [
        SimpleNamespace(
            inverse=lambda x, y, k=k: (x + k * step, y), near=lambda x, y: np.arange(len(x))
        )
        for k in range(n)
    ]
    counts = np.bincount(np.concatenate(stars))
    matching = SimpleNamespace(x=x, y=y, star=stars, transforms=transforms, n_detected=counts)
    reasons = vet_detections(found, matching, chips=np.zeros(n, int), trusted=False)
    return [Reason(reason).label for reason in reasons]


ALL = range(8)


@pytest.mark.parametrize(
    ("entries", "step", "expected"),
    [
        pytest.param(
            [(50, ALL, False), (90, [3], False)], 1, ["none", "transient"], id="cosmic ray"
        ),
        pytest.param([(50, ALL, True)], 0.05, ["too sharp"], id="hot pixel, under tiny dithers"),
        pytest.param([(50, ALL, True)], 1, ["none"], id="thin, but follows the sky"),
        pytest.param(
            [(49.6, range(4), False), (48.8, range(4, 8), False)],
            0.2,
            ["hot pixel", "hot pixel"],
            id="one pixel that passes for two stars",
        ),
        pytest.param(
            [(50, ALL, False), (51, [0, 5], False)], 3, ["none", "duplicate"], id="split blend"
        ),
    ],
)
def test_each_entry_gets_its_reason(entries, step, expected):
    assert judge(entries, step) == expected


@pytest.mark.parametrize(("snr", "expected"), [(10, "transient"), (50, "none")])
def test_two_exposures_of_many_are_enough_for_a_bright_source(snr, expected):
    assert judge([(50, [7, 8], False)], 1, snr, n=30) == [expected]
