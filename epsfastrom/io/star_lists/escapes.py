"""Any text in a FITS table, which holds only printable ASCII and drops spaces at the end."""

import re
from typing import Any

from astropy.io import fits

_UNPRINTABLE = re.compile(r"[^ -~]")


def printable(text: str) -> str:
    """The text with Python's escapes for what FITS cannot hold."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def needs_escapes(text: str) -> bool:
    """Whether FITS would refuse or change the text."""
    return text.endswith(" ") or bool(_UNPRINTABLE.search(text))


def escaped(text: str) -> str:
    """Like `printable`, but so that `unescaped` gives the text back."""
    return re.sub(r" \Z", r"\\x20", printable(text.replace("\\", "\\\\")))


def unescaped(text: str) -> str:
    """Undo `escaped`."""
    return text.encode("ascii").decode("unicode_escape")


def mark_escaped(header: fits.Header, number: int) -> None:
    """Record that the text of a column, counted from 1, is escaped."""
    header[f"TESCP{number}"] = True, "the column's text has backslash escapes"


def pop_mark(meta: dict[str, Any], number: int) -> bool:
    """Whether `mark_escaped` marked the column. The mark is taken out of the table's ``meta``."""
    return meta.pop(f"TESCP{number}", None) is True
