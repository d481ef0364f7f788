"""The images of a field, which can be read as often as the work needs them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.shelf import Shelf
from epsfastrom.exposure.container import BAD, ChipImage

_ARRAYS = ("data", "mask", "variance")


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
    _pixels: Shelf[tuple[int, str]] = field(default_factory=Shelf, repr=False)
    _facts: dict[int, ChipImage] = field(default_factory=dict, repr=False)
    """The images that are on that shelf, without their arrays."""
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
        arrays: dict[str, Any]
        if index in self._facts:
            arrays = {name: self._pixels.get((index, name)) for name in _ARRAYS}
            return replace(self._facts[index], **arrays)
        image = self.loaders[index]()
        self._stated[index] = image.poisson, image.variance is not None
        arrays = {name: array for name in _ARRAYS if (array := getattr(image, name)) is not None}
        if self._pixels.put({(index, name): array for name, array in arrays.items()}):
            arrays = dict.fromkeys(_ARRAYS)
            self._facts[index] = replace(image, **arrays)
        return image
