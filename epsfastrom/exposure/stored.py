"""An image that is read once in each process, and can be had as often as the work needs it."""

import threading
import uuid
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from epsfastrom._utils.shelf import Shelf
from epsfastrom.exposure.container import ChipImage

_ARRAYS = ("data", "mask", "variance")

# No message tells a worker that a build has ended. So it keeps the images of its latest few
# fields, until it has not been asked for any for so many seconds.
_MOST_FIELDS = 3
_IDLE_SECONDS = 600


class StoredImage:
    """Call it for the image. Its arrays wait on a shelf, which the images of a field share.

    A pickle holds the function that reads the image, and no pixels. All its copies in a process
    are one object, so a worker too reads the image only once.
    """

    def __init__(
        self,
        read: Callable[[], ChipImage],
        shelf: Shelf[Any] | None = None,
        *,
        is_file: bool = False,
    ) -> None:
        self.read = read
        self.is_file = is_file
        self._shelf: Shelf[Any] = Shelf() if shelf is None else shelf
        self._key = uuid.uuid4()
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
        return _received, (self.read, self._shelf.name, self._key, self.is_file)


class _Received:
    """The images that other processes have sent to this one, by field."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.fields: dict[uuid.UUID, tuple[Shelf[Any], dict[uuid.UUID, StoredImage]]] = {}
        self.timer = threading.Timer(0, self.fields.clear)

    def field(self, name: uuid.UUID) -> tuple[Shelf[Any], dict[uuid.UUID, StoredImage]]:
        """Give a field's shelf and images, and note that it is in use."""
        with self.lock:
            self.timer.cancel()
            field = self.fields.pop(name) if name in self.fields else (Shelf(), {})
            self.fields[name] = field
            for old in [*self.fields][:-_MOST_FIELDS]:
                del self.fields[old]
            self.timer = threading.Timer(_IDLE_SECONDS, self.fields.clear)
            self.timer.daemon = True
            self.timer.start()
        return field


_RECEIVED = _Received()


def _received(
    read: Callable[[], ChipImage], field: uuid.UUID, key: uuid.UUID, is_file: bool
) -> StoredImage:
    shelf, images = _RECEIVED.field(field)
    return images.setdefault(key, StoredImage(read, shelf, is_file=is_file))
