"""Writing a set of files so that a failed or interrupted run changes nothing."""

import shutil
import signal
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from epsfastrom import _interrupts
from epsfastrom.cli import console
from epsfastrom.cli.options import TABLE_FORMATS
from epsfastrom.exceptions import InputError


@contextmanager
def output_folder(folder: Path) -> Iterator[None]:
    """Make the folder, and take it away again if nothing was put in it."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"the output folder {folder} is a file")
    new = [level for level in (folder, *folder.parents) if not level.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for level in new:
            with suppress(OSError):
                level.rmdir()


@contextmanager
def staged(folder: Path, names: Iterable[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden folder to write these files in; on success, move them all to ``folder``."""
    for target in (folder / name for name in names):
        if target.is_dir():
            raise InputError(f"cannot write {target}: it is a folder")
        if target.exists() and not overwrite:
            raise InputError(f"{target} already exists; give --overwrite to replace it")
    drafts = folder / f".unfinished-{uuid.uuid4().hex[:12]}"
    with output_folder(folder):
        try:
            _make_hidden(drafts)
            yield drafts
            _interrupts.check()
            with _uninterrupted():
                if not overwrite:
                    _keep_aside_if_taken(folder, drafts)
                written = [draft.replace(folder / draft.name) for draft in sorted(drafts.iterdir())]
                drafts.rmdir()
            _point_out_older_tables(written)
        except OSError as error:
            if error.filename and Path(error.filename).parent == drafts:
                error.filename = str(folder / Path(error.filename).name)
            raise
        finally:
            shutil.rmtree(drafts, ignore_errors=True)


def _keep_aside_if_taken(folder: Path, drafts: Path) -> None:
    """Lose neither set of files, if another run has written to the folder in the meantime."""
    names = sorted(draft.name for draft in drafts.iterdir())
    if taken := [name for name in names if (folder / name).exists()]:
        aside = drafts.rename(folder / drafts.name.replace(".unfinished", "other"))
        raise InputError(
            f"another run has written {folder / taken[0]} in the meantime, so this run's files "
            f"are in {aside}"
        )


def _point_out_older_tables(written: list[Path]) -> None:
    """Warn of a table that an earlier run wrote in another format, and this run has left."""
    for path in written:
        if path.suffix[1:] not in TABLE_FORMATS:
            continue
        for other in (path.with_suffix(f".{name}") for name in TABLE_FORMATS):
            if other.exists() and other not in written:
                console.warning(f"{other} is from an earlier run; this one wrote {path.name}")


def _make_hidden(drafts: Path) -> None:
    try:
        drafts.mkdir()
    except OSError as error:
        raise InputError(f"cannot write in {drafts.parent}: {error.strerror}") from None


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C for the instant in which old and new files lie side by side."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
