"""Writing files so that a failure or an interruption loses nothing."""

import errno
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

# These errors name no file, or only the draft. NumPy and astropy report them with no number.
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
_SHORT_WRITE = re.compile(r"requested and \d+ written|Not enough space|No space left|too large")


@contextmanager
def atomic_path(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a new path beside ``path``, with the same ending, and move it there on success."""
    target = Path(path).expanduser()
    _check_free(target, overwrite)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: the folder {target.parent} does not exist")
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}-{target.name[-100:]}")
    try:
        yield draft
        # Another process may have written it in the meantime.
        _check_free(target, overwrite)
        draft.replace(target)
    except OSError as error:
        if error.errno in _NO_ROOM or _SHORT_WRITE.search(str(error)):
            cause = os.strerror(error.errno) if error.errno else "There is no room for it"
            raise OSError(error.errno or errno.ENOSPC, cause, str(target)) from error
        raise
    finally:
        draft.unlink(missing_ok=True)


def _check_free(target: Path, overwrite: bool) -> None:
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} already exists; pass overwrite=True to replace it")
