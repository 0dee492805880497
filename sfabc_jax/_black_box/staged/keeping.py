"""Keeps compiled stages on disk, so that the next process neither traces nor compiles them."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import time
import zlib
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

import problems_jax
from sfabc_jax._black_box.staged.packing import Layout
from sfabc_jax._xla import cache

_PACKAGES = ("sfabc_jax", "problems_jax")
_IMPORTED_AT = time.time()


def name_for(layout: Layout, *details: object) -> str | None:
    """A digest of all that a stage depends on, or None if that cannot be known."""
    if not _is_ours(layout.structure) or cache.folder() is None or _source() is None:
        return None
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    settings = [
        (name, value)
        for name, value in sorted(jax.config.values.items())
        if re.search("optimization|effort|precision|threefry", name)
    ]
    flags = os.environ.get("XLA_FLAGS")
    everything = _source(), versions, _processor(), flags, settings, layout, details
    return hashlib.sha256(repr(everything).encode()).hexdigest()[:40]


def load(name: str, device: jax.Device) -> tuple[Compiled, Layout] | None:
    if (data := cache.read(name)) is None:
        return None
    try:
        program, layout = pickle.loads(zlib.decompress(data))
        trees = jax.tree.structure(((0,), {})), jax.tree.structure(0)
        return deserialize_and_load(program, *trees, device.client, [device]), layout
    except Exception:  # whatever is wrong with it, compiling again cures it
        return None


def keep(name: str, compiled: Compiled, layout: Layout) -> None:
    """For a program from one vector to another."""
    with contextlib.suppress(Exception):  # not every backend can serialise
        cache.write(name, zlib.compress(pickle.dumps((serialize(compiled)[0], layout)), 1))


def _is_ours(structure: PyTreeDef) -> bool:
    """A user's schedule or subclass brings code that the digest does not cover."""
    node = structure.node_data()
    if node is not None and node[0].__module__.partition(".")[0] not in (*_PACKAGES, "builtins"):
        return False
    return all(map(_is_ours, structure.children()))


@functools.cache
def _source() -> str | None:
    """None if the files are missing, or may no longer be what was imported."""
    root, digest = Path(problems_jax.__file__).parents[1], hashlib.sha256()
    try:
        paths = sorted(path for package in _PACKAGES for path in (root / package).rglob("*.py"))
        for path in paths:
            digest.update(path.read_bytes())
        changed_at = max(path.stat().st_ctime for path in paths)
    except (OSError, ValueError):
        return None
    return digest.hexdigest() if changed_at < _IMPORTED_AT else None


@functools.cache
def _processor() -> list[str]:
    """XLA uses every instruction that it finds, and machines may share a home folder."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        kinds = ("model name", "flags", "Features", "CPU part")
        if lines := sorted({line for line in file if line.startswith(kinds)}):
            return lines
    return [platform.node(), platform.machine()]
