"""A study's folder: a manifest, the finished chunks, and files that are written once."""

import errno
import json
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sfabc_jax._storage.files import write_atomically
from sfabc_jax._studies.hosts import Arrays, packed, unpacked

FORMAT_VERSION = 1

Manifest = dict[str, Any]  # as JSON gives it

_LOCK = ".sfabc.lock"
_MANIFEST = "manifest.json"
_REMEDY = "Choose another folder, or remove this one."
# What a file manager, a mount or an editor puts in a folder unasked. Hidden names also cover what a
# kill may have left: a lock, and part of the first write.
_LITTER = re.compile(
    r"\..*|(eh)?thumbs\.db|desktop\.ini|icon\r|__macosx|@eadir|lost\+found|\$recycle\.bin"
    r"|system volume information",
    re.IGNORECASE,
)


class Folder:
    """Only one process at a time has a folder open. Nothing in it is ever half written."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self._lock: BinaryIO | None = None

    def open(self, wanted: Manifest) -> Manifest:
        """Claims the folder for a study, and returns the manifest that the study began with."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, not a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        self._stored_manifest()  # a foreign folder must not even gain a lock file
        self._lock = (self.path / _LOCK).open("ab")
        if not _try_lock(self._lock):
            raise ValueError(f"another process is writing to {self.path}: wait for it, or stop it")
        stored = self._stored_manifest()
        if stored is None:
            self.write({_MANIFEST: json.dumps(wanted, indent=2) + "\n"})
            return wanted
        if stored["command"] != wanted["command"]:
            raise ValueError(f"{self.path} holds the results of `{stored['command']}`. {_REMEDY}")
        if changes := "; ".join(list(_differences(stored["settings"], wanted["settings"]))[:5]):
            raise ValueError(f"{self.path} holds a study with other settings: {changes}. {_REMEDY}")
        return stored

    def close(self) -> None:
        if self._lock is not None:
            self._lock.close()

    def chunks(self) -> dict[int, Arrays]:
        """The finished chunks by number. A damaged one is left out, and so is done again."""
        found = {}
        for path in sorted(self.path.glob("chunks/[0-9]*.npz")):
            try:
                arrays = unpacked(path.read_bytes())
                number, version = int(path.stem), int(arrays.pop("format_version"))
            except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
                warnings.warn(f"{path} is damaged, and its runs are done again", stacklevel=1)
                continue
            _check_version(path, version)
            found[number] = arrays
        return found

    def save_chunk(self, number: int, arrays: Arrays) -> None:
        path = self.path / "chunks" / f"{number:06}.npz"
        path.parent.mkdir(exist_ok=True)
        write_atomically(path, packed(arrays | {"format_version": np.array(FORMAT_VERSION)}))

    def write(self, files: Mapping[str, str]) -> None:
        """Writes those that are not there yet."""
        for name, text in files.items():
            if not (path := self.path / name).exists():
                path.parent.mkdir(exist_ok=True)
                write_atomically(path, text.encode(errors="backslashreplace"))

    def _stored_manifest(self) -> Manifest | None:
        path = self.path / _MANIFEST
        names = sorted(name for name in os.listdir(self.path) if not _LITTER.fullmatch(name))
        if not names:
            return None
        if not path.is_file():
            raise ValueError(
                f"{self.path} holds {names[0]} and is not a study's folder. Choose an empty one."
            )
        try:
            manifest = json.loads(path.read_bytes())
            version = manifest["format"] == "sfabc-study" and int(manifest["format_version"])
        except (ValueError, KeyError, TypeError):
            version = False
        if version:
            _check_version(path, version)
        if not version or not {"command", "settings", "layout", "versions"} <= manifest.keys():
            raise ValueError(f"{path} is damaged, or is not a study's. Choose another folder.")
        return manifest


def _check_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}: "
            "upgrade sfabc-jax"
        )


def _try_lock(file: BinaryIO) -> bool:
    """The system frees this lock when its process dies, however it dies."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Some network file systems have no locks, which is no reason to refuse the work.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _differences(there: object, here: object, name: str = "") -> Iterator[str]:
    if there == here and not isinstance(there, dict):
        return
    if isinstance(there, dict) and isinstance(here, dict):
        if name.endswith(".code") and there.keys() != here.keys():
            return  # two releases of JAX print one function differently
        if name in ("problems", "methods", "parameters") and list(there) != list(here):
            yield from _differences(list(there), list(here), name)  # their order numbers the chunks
            return
        # A parameter that a later release adds has a default that leaves the runs as they were.
        for key in there:
            yield from _differences(there[key], here.get(key), f"{name}.{key}" if name else key)
    elif any(str(value).startswith(("sha256:", "{")) for value in (there, here)):
        yield f"{name} has changed"
    else:
        yield f"{name} is {json.dumps(there)} there and {json.dumps(here)} here"
