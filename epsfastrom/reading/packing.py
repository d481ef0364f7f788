"""Files packed with gzip, bzip2 or xz."""

import importlib
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from epsfastrom.exceptions import InputError

_CHUNK = 2**20


class Packer(NamedTuple):
    """A kind of packing. Its module is imported on use, as some builds of Python lack one."""

    module: str
    suffix: str
    magic: bytes

    def pack(self, content: bytes) -> bytes:
        """The packed bytes, without a date, so that equal content gives equal files."""
        options = {"mtime": 0} if self.module == "gzip" else {}
        return importlib.import_module(self.module).compress(content, **options)

    def unpack(self, stream: IO[bytes]) -> Iterator[bytes]:
        """The content in pieces. Streams may follow each other, and filler may follow the last.

        The standard library's readers take some kinds of filler for a damaged stream.
        """
        data = stream.read(_CHUNK)
        while data.startswith(self.magic):
            codec = self._codec()
            while not codec.eof:
                # All three codecs hand over what they still hold before they need more input.
                if chunk := self._decompress(codec, data):
                    yield chunk
                data = getattr(codec, "unconsumed_tail", b"")
                if not (chunk or data or codec.eof or (data := stream.read(_CHUNK))):
                    raise InputError(f"the file is truncated: its {self.module} stream ends early")
            data = codec.unused_data.lstrip(b"\0")
            while len(data) < len(self.magic) and (more := stream.read(_CHUNK)):
                data = (data + more).lstrip(b"\0")

    def _codec(self) -> Any:
        if self.module == "gzip":
            return zlib.decompressobj(16 + zlib.MAX_WBITS)  # The 16 asks for gzip's wrapper.
        return getattr(importlib.import_module(self.module), f"{self.module.upper()}Decompressor")()

    def _decompress(self, codec: Any, data: bytes) -> bytes:
        try:
            return codec.decompress(data, _CHUNK)
        except MemoryError:
            raise
        except Exception as error:  # Each codec has its own class.
            raise InputError(
                f"the file is damaged: its {self.module} stream cannot be read ({error})"
            ) from None


_PACKERS = (
    Packer("gzip", ".gz", b"\x1f\x8b"),
    Packer("bz2", ".bz2", b"BZh"),
    Packer("lzma", ".xz", b"\xfd7zXZ"),
)


def packer_of(start: bytes) -> Packer | None:
    """What a file that starts with these bytes is packed with."""
    return next((packer for packer in _PACKERS if start.startswith(packer.magic)), None)


def split_suffix(name: str) -> tuple[str, Packer | None]:
    """The suffix that tells a file's format, and the packer that any further suffix names."""
    packer = next((packer for packer in _PACKERS if name.lower().endswith(packer.suffix)), None)
    return Path(name[: -len(packer.suffix)] if packer else name).suffix, packer


def read_unpacked(path: Path, limit: int) -> bytes:
    """Up to ``limit`` bytes of a file, unpacked if need be."""
    content = bytearray()
    with path.open("rb") as stream:
        packer = packer_of(stream.peek(_CHUNK))
        for chunk in packer.unpack(stream) if packer else iter(lambda: stream.read(_CHUNK), b""):
            content += chunk
            if len(content) >= limit:
                break
    del content[limit:]
    return bytes(content)
