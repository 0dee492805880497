"""The user's cache of compiled programs. Any of it may be deleted or damaged at any moment."""

import contextlib
import hashlib
import os
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax

VARIABLE = "SFABC_JAX_CACHE_DIR"
MOST_BYTES = 256 * 2**20

_SUFFIX = ".program"
_ENTRIES = ("*" + _SUFFIX, "*.stage", "jit_*-cache")  # the last two are of version 0.1
_DIGEST = hashlib.sha256().digest_size


def folder() -> Path | None:
    """None if it is switched off or out of reach, or if others could put code into it."""
    config: Any = jax.config
    chosen = os.environ.get(VARIABLE)
    is_off = chosen is not None and chosen.lower() in ("", "0", "off")
    if is_off or not config.jax_enable_compilation_cache:
        return None
    if not chosen and (jaxs := config.jax_compilation_cache_dir) and "://" not in jaxs:
        chosen = os.path.join(jaxs, "sfabc-jax")
    try:
        path = Path(chosen).expanduser().absolute() if chosen else _user_cache() / "sfabc-jax"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):  # the latter: there is no home folder
        return None


def read(name: str) -> bytes | None:
    """What was last written under this name, if it is still whole."""
    if (root := folder()) is None:
        return None
    try:
        with (path := root / (name + _SUFFIX)).open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            digest, data = file.read(_DIGEST), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return data if digest == _checksum(name, data) else None


def write(name: str, data: bytes) -> None:
    """The checksum makes it needless to wait for the disk."""
    if (root := folder()) is None:
        return
    with contextlib.suppress(OSError):
        descriptor, partial = tempfile.mkstemp(_SUFFIX, dir=root)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(name, data) + data)
            os.replace(partial, root / (name + _SUFFIX))
        finally:
            Path(partial).unlink(missing_ok=True)
        is_jaxs = str(root) == jax.config.values["jax_compilation_cache_dir"]
        _trim(path for pattern in _ENTRIES[: 1 if is_jaxs else None] for path in root.glob(pattern))


def _trim(paths: Iterable[Path]) -> None:
    """Deletes the files that were used longest ago, until the rest fit."""
    files = []
    for path in paths:
        with contextlib.suppress(OSError):
            status = path.stat()
            files.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        if (total := total + size) > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def _checksum(name: str, data: bytes) -> bytes:
    return hashlib.sha256(name.encode() + data).digest()


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # its modes say nothing, and a profile's folders are private
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _user_cache() -> Path:
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(path := os.environ.get(name, "")):
            return Path(path)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
