"""The images of a field, which can be read as often as the work needs them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exposure.container import BAD, ChipImage

MEMORY = 2**30
"""Bytes of pixels that are kept between uses. Images beyond that are read again each time."""


@dataclass(frozen=True)
class ImageSeries:
    """Images by their index, each with what has been learnt about it since it was read."""

    loaders: Sequence[Callable[[], ChipImage]]
    poisson: Mapping[int, float] = field(default_factory=dict)
    """Replaces an image's own variance per unit of signal."""
    outliers: Mapping[int, Ints] = field(default_factory=dict)
    """The flat indices of further pixels to mask."""
    structure: Mapping[int, Floats] = field(default_factory=dict)
    """What the sky has on scales under its annulus. It is subtracted."""
    _kept: dict[int, ChipImage] = field(default_factory=dict, repr=False)
    _stated: dict[int, tuple[float, bool]] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.loaders)

    def __getitem__(self, index: int) -> ChipImage:
        image = self._load(index)
        if index in self.poisson:
            image = replace(image, poisson=self.poisson[index])
        if index in self.structure:
            image = replace(image, data=image.data - self.structure[index])
        if index in self.outliers:
            image = replace(image, mask=image.mask.copy())
            image.mask.reshape(-1)[self.outliers[index]] |= BAD
        return image

    def noise_terms(self, index: int) -> tuple[float, Literal["stated", "unknown", "mapped"]]:
        """An image's present ``poisson``, and whether it came with a gain, nothing or variances."""
        if index not in self._stated:
            self._load(index)
        stated, mapped = self._stated[index]
        return self.poisson.get(
            index, stated
        ), "mapped" if mapped else "stated" if stated else "unknown"

    def stated_poisson(self, index: int) -> float:
        """That which the image came with."""
        return replace(self, poisson={}).noise_terms(index)[0]

    def with_poisson(self, poisson: Mapping[int, float]) -> "ImageSeries":
        """The same images, with the photon noise of some replaced."""
        return replace(self, poisson={**self.poisson, **poisson})

    def _load(self, index: int) -> ChipImage:
        if index in self._kept:
            return self._kept[index]
        image = self.loaders[index]()
        self._stated[index] = image.poisson, image.variance is not None
        if not self._kept or sum(map(_size, [image, *self._kept.copy().values()])) <= MEMORY:
            self._kept[index] = image
        return image


def _size(image: ChipImage) -> int:
    return sum(a.nbytes for a in (image.data, image.mask, image.variance) if a is not None)
