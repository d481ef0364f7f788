"""An image that is read once, and can be had as often as the work needs it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from epsfastrom._utils.shelf import Shelf
from epsfastrom.exposure.container import ChipImage

_ARRAYS = ("data", "mask", "variance")


class StoredImage:
    """Call it for the image. Its arrays wait on a shelf, which the images of a field share.

    A pickle holds only the function that reads the image.
    """

    def __init__(self, read: Callable[[], ChipImage], shelf: Shelf[Any] | None = None) -> None:
        self.read = read
        self._shelf: Shelf[Any] = Shelf() if shelf is None else shelf
        self._key = object()
        self._without_arrays: ChipImage | None = None

    def __call__(self) -> ChipImage:
        arrays: dict[str, Any]
        if self._without_arrays is not None:
            arrays = {name: self._shelf.get((self._key, name)) for name in _ARRAYS}
            return replace(self._without_arrays, **arrays)
        image = self.read()
        arrays = {name: array for name in _ARRAYS if (array := getattr(image, name)) is not None}
        if self._shelf.put({(self._key, name): array for name, array in arrays.items()}):
            arrays = dict.fromkeys(_ARRAYS)
            self._without_arrays = replace(image, **arrays)
        return image

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredImage, (self.read,)
