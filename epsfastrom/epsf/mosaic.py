"""Stage 1 for a mosaic: each chip's ePSF is solved from that chip's images alone."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Bools
from epsfastrom.building.start import Start
from epsfastrom.epsf.first_epsf import Conventions
from epsfastrom.epsf.methods import METHOD_CLASSES, FixedEPSF
from epsfastrom.scene.scene import Scene


def choose_method(start: Start, conventions: Conventions) -> FixedEPSF:
    """The method that the settings name, for one chip or for several."""
    chosen = EachChip if start.inputs.chips else METHOD_CLASSES[start.options.method]
    return chosen(start, conventions)


class EachChip(FixedEPSF):
    """A method for each chip. The cost then grows with the chips, and not as their cube."""

    def __init__(self, start: Start, conventions: Conventions) -> None:
        super().__init__(start, conventions)
        self.methods = [choose_method(part, conventions) for part in start.parts]

    def of_chip(self, index: int) -> FixedEPSF:
        """The method of one chip."""
        return self.methods[index]

    def solve(self, scene: Scene, stars: Bools, *, settled: bool, rough: bool = False) -> Scene:
        """The scene with better ePSFs."""
        scene = self._each(
            scene,
            lambda method, view, seen: method.solve(
                view, stars & seen, settled=settled, rough=rough
            ),
        )
        self.flux_bias = max(method.flux_bias for method in self.methods)
        return scene

    def needs_finer_grid(self, scene: Scene, stars: Bools) -> bool:
        """Whether any chip does."""
        return any(
            method.needs_finer_grid(view, stars & seen) for method, view, seen in self._views(scene)
        )

    def perturb(self, scene: Scene, training: Bools, reserved: Bools) -> Scene:
        """Each chip decides for itself."""
        return self._each(
            scene, lambda method, view, seen: method.perturb(view, training & seen, reserved & seen)
        )

    def _views(self, scene: Scene) -> Iterator[tuple[FixedEPSF, Scene, Bools]]:
        """Each chip's method, its part of the scene, and which stars it has seen."""
        for method in self.methods:
            view = method.start.view(scene)
            yield method, view, np.bincount(view.observations.star, minlength=len(view.catalog)) > 0

    def _each(self, scene: Scene, step: Callable[[FixedEPSF, Scene, Bools], Scene]) -> Scene:
        solved = [step(*parts).psfs for parts in self._views(scene)]
        psfs = replace(
            scene.psfs,
            epsfs=[epsf for own in solved for epsf in own.epsfs],
            perturbed={k: epsf for own in solved for k, epsf in own.perturbed.items()},
        )
        return replace(scene, psfs=psfs)
