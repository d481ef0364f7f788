"""The images of a field, which can be read as often as the work needs them."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from epsfastrom._utils.arrays import Ints
from epsfastrom.exposure.container import BAD, Exposure

MEMORY = 2**30
"""Bytes of pixels that are kept between uses. Images beyond that are read again each time."""

# Neither wcslib nor the warning filters that reading sets are safe on several threads.
READING = threading.Lock()


@dataclass(frozen=True)
class ImageSeries:
    """Images by their index, each with what has been learnt about it since it was read."""

    loaders: Sequence[Callable[[], Exposure]]
    poisson: Mapping[int, float] = field(default_factory=dict)
    """Replaces an image's own variance per unit of signal."""
    outliers: Mapping[int, Ints] = field(default_factory=dict)
    """The flat indices of further pixels to mask."""
    _kept: dict[int, Exposure] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.loaders)

    def __getitem__(self, index: int) -> Exposure:
        image = self._load(index)
        if index in self.poisson:
            image = replace(image, poisson=self.poisson[index])
        if index in self.outliers:
            image = replace(image, mask=image.mask.copy())
            image.mask.reshape(-1)[self.outliers[index]] |= BAD
        return image

    def _load(self, index: int) -> Exposure:
        with READING:
            if index in self._kept:
                return self._kept[index]
            image = self.loaders[index]()
            if not self._kept or sum(map(_size, [image, *self._kept.values()])) <= MEMORY:
                self._kept[index] = image
            return image


def _size(image: Exposure) -> int:
    return sum(a.nbytes for a in (image.data, image.mask, image.variance) if a is not None)
