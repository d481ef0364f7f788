"""From the bytes of a text file to its lines."""

import codecs
import re
from pathlib import Path

from epsfastrom.exceptions import InputError
from epsfastrom.io.star_lists.spreadsheets import marks_guards
from epsfastrom.reading.packing import read_unpacked

MAX_TEXT_BYTES = 2**31

# UTF-32's mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_lines(file: Path) -> list[str]:
    """The lines, each with whatever ends it, which a quoted cell may hold. The last has none."""
    content = read_unpacked(file, MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"the file is too large: the limit is {MAX_TEXT_BYTES:,} bytes of text")
    if content.startswith(_SPREADSHEETS):
        raise InputError("this is a spreadsheet or a zip archive; save the list as CSV")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    try:
        text = content.decode(encoding or _unmarked_encoding(content))
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"the file is not valid {encoding} at byte {error.start}") from None
        # A legacy code page. Positions and the names of their columns are the same in all of them.
        text = content.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    # Files that were joined have a byte-order mark at each seam, but guarded text is exact.
    if not marks_guards(text.partition("\n")[0]):
        text = text.replace("\ufeff", "")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"this is neither text nor a FITS table: line {line} has a null character")
    if not text.strip():
        raise InputError("the file is empty")
    # A file that was written twice in Windows' text mode has two carriage returns.
    parts = re.split(r"(\r{0,2}\n|\r)", text)
    return [line + end for line, end in zip(parts[::2], [*parts[1::2], ""], strict=True)]


def _unmarked_encoding(content: bytes) -> str:
    """Mostly ASCII text in UTF-16 has a zero in every second byte."""
    start = content[:400]
    for first, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[first::2].count(0) > 0.4 * len(start) > 4 * start[1 - first :: 2].count(0):
            return encoding
    return "utf-8"
