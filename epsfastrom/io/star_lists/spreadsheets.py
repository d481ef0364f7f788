"""Keeping the text of a CSV file text in a spreadsheet.

A spreadsheet evaluates a cell that looks like a formula, and converts one that looks like a number
or a date. The usual guard is an apostrophe before it (CWE-1236). Other files may hold apostrophes
that belong to the text, so a guarded file is marked in a way that no CSV reader minds: every name
in its heading is quoted.
"""

import re

from epsfastrom.io.star_lists.numerals import MISSING

SUMMARY = re.compile(r"(?:(?:grand )?totals?|sum|mean|average|median):?", re.IGNORECASE)
"""The label of a spreadsheet's closing row."""

_GUARD = "'"
# The signs of a formula, also at full width, and what readers of text drop or take for a comment.
_RISKY_ENDS = re.compile(r"\A[-=+@\uff0d\uff1d\uff0b\uff20\u2212'#`|\ufeff\s]|[\s\x1a]\Z")
_VALUE_WORDS = MISSING - {""} | {"true", "false", "inf", "infinity"}
_WORDS_IN_VALUES = re.compile(
    r"jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|"
    r"oct(ober)?|nov(ember)?|dec(ember)?|(?<=[\d. ])([ap]m?|[detz])(?![a-z])"
)
_QUOTED_HEADING = re.compile(r'\s*"(?:[^"]|"")*"(?:[,;\t]"(?:[^"]|"")*")*[,;\s]*')


def needs_guard(text: str) -> bool:
    """Whether a spreadsheet, or our own reader, would make something else of this text."""
    lower = text.lower()
    if _RISKY_ENDS.search(text) or lower in _VALUE_WORDS or SUMMARY.fullmatch(text):
        return True
    is_wordless = not any(map(str.isalpha, _WORDS_IN_VALUES.sub("", lower)))
    return is_wordless and any(map(str.isdigit, text))


def guarded(text: str) -> str:
    """The text, after an apostrophe if it needs one."""
    return _GUARD + text if needs_guard(text) else text


def is_guarded(cell: str) -> bool:
    """Whether `guarded` could have put this cell's apostrophe there."""
    return cell.startswith(_GUARD) and needs_guard(cell[1:])


def unguarded(cell: str) -> str:
    """Undo `guarded`."""
    return cell[1:] if is_guarded(cell) else cell


def quoted(text: str) -> str:
    """The text as a quoted cell."""
    return '"' + text.replace('"', '""') + '"'


def marks_guards(heading: str) -> bool:
    """Whether this line is the heading of a guarded file."""
    return bool(_QUOTED_HEADING.fullmatch(heading))
