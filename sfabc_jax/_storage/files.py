"""Writes files so that a crash leaves the old content or the new, never a part."""

import contextlib
import math
import os
import re
import secrets
import shutil
import time
from pathlib import Path

_PARTIAL = re.compile(r"\.(?P<target>.+)\.[0-9a-f]{8}\.tmp")
_NAME_LENGTH = 100  # of the target's name within a partial file's, which must not get too long
_STARTED = time.time()


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Replaces the file's content. A link is followed, and the file keeps its permissions."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file() and not target.is_dir():
        target.write_bytes(data)  # a pipe or a device must not be replaced
        return
    partial = target.with_name(f".{target.name[:_NAME_LENGTH]}.{secrets.token_hex(4)}.tmp")
    try:
        with partial.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:  # name the caller's file, not the temporary one
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        if partial.exists():
            partial.unlink()
    _sync_folder(target.parent)
    # A newer one may belong to another process that is writing the same file now.
    remove_partials(target.parent, target.name, before=_STARTED)


def remove_partials(folder: Path, name: str | None = None, before: float = math.inf) -> None:
    """Removes what killed writers left of the file with this name, or else of any file."""
    with contextlib.suppress(OSError):
        for entry in os.listdir(folder):
            match = _PARTIAL.fullmatch(entry)
            wanted = match and (name is None or match["target"] == name[:_NAME_LENGTH])
            if wanted and (folder / entry).stat().st_mtime < before:
                (folder / entry).unlink()


def _sync_folder(folder: Path) -> None:
    """The rename is in the folder's own data. Windows and some file systems cannot sync that."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
