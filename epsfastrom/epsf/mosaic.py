"""Stage 1 for a mosaic: each chip's ePSF is solved from that chip's images alone."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Bools
from epsfastrom.epsf.first_epsf import Conventions
from epsfastrom.epsf.methods import METHOD_CLASSES, FixedEPSF
from epsfastrom.epsf.plan import EPSFPlan
from epsfastrom.scene.scene import Scene


def choose_method(plan: EPSFPlan, conventions: Conventions, n_chips: int) -> FixedEPSF:
    """Make the method that the settings name, for one chip or for several."""
    methods = [METHOD_CLASSES[plan.method](plan, conventions) for _ in range(n_chips)]
    return methods[0] if n_chips == 1 else EachChip(methods)


class EachChip(FixedEPSF):
    """A method for each chip. The cost then grows with the chips, and not as their cube."""

    def __init__(self, methods: list[FixedEPSF]) -> None:
        super().__init__(methods[0].plan, methods[0].conventions)
        self.methods = methods

    def of_chip(self, index: int) -> FixedEPSF:
        """Give the method of one chip."""
        return self.methods[index]

    def solve(self, scene: Scene, stars: Bools, *, rough: bool = False) -> Scene:
        """Improve each chip's ePSFs."""
        chips = self._chips(scene)
        solved = [each.solve(chip, stars & seen, rough=rough) for each, chip, seen in chips]
        self.flux_bias = max(each.flux_bias for each in self.methods)
        return _with_epsfs_of(scene, solved)

    def needs_finer_grid(self, scene: Scene, stars: Bools) -> bool:
        """Tell whether any chip does."""
        chips = self._chips(scene)
        return any(each.needs_finer_grid(chip, stars & seen) for each, chip, seen in chips)

    def perturb(self, scene: Scene, training: Bools, reserved: Bools) -> Scene:
        """Let each chip decide for itself."""
        chips = self._chips(scene)
        solved = [
            each.perturb(chip, training & seen, reserved & seen) for each, chip, seen in chips
        ]
        return _with_epsfs_of(scene, solved)

    def _chips(self, scene: Scene) -> Iterator[tuple[FixedEPSF, Scene, Bools]]:
        """Give each chip's method, its part of the scene, and which stars it has seen."""
        for method, chip in zip(self.methods, scene.chips(), strict=True):
            yield method, chip, np.bincount(chip.observations.star, minlength=len(chip.stars)) > 0


def _with_epsfs_of(scene: Scene, chips: list[Scene]) -> Scene:
    epsfs = [epsf for chip in chips for epsf in chip.psfs.epsfs]
    perturbed = {k: epsf for chip in chips for k, epsf in chip.psfs.perturbed.items()}
    exposures = {k: exposure for chip in chips for k, exposure in chip.exposures.items()}
    psfs = replace(scene.psfs, epsfs=epsfs, perturbed=perturbed)
    return replace(scene, exposures=dict(sorted(exposures.items())), psfs=psfs)
