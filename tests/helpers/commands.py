"""Runs `sfabc` in processes of its own, which share a compile cache in a temporary folder."""

import contextlib
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[2]
TIMEOUT = 300

# Gloo then listens on loopback, whatever this machine's name resolves to.
ON_LOOPBACK = """
import functools, sys
from jax._src.lib import _jax

_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
"""
# The real command, except that it may hang after saving some chunks, so that a kill always comes
# in the middle.
_LAUNCHER = f"""{ON_LOOPBACK}
import itertools, os, time
from sfabc_jax._cli import main
from sfabc_jax._studies.folder import Folder

save, saved = Folder.save_chunk, itertools.count()

def save_or_hang(*args):
    while next(saved) >= float(os.environ["HANG_AFTER"]):
        time.sleep(0.05)
    save(*args)

Folder.save_chunk = save_or_hang
sys.exit(main())
"""


class Commands:
    def __init__(self, tmp_path_factory):
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
        inherited.pop("SFABC_JAX_CACHE_DIR", None)
        self.env = {k: v for k, v in inherited.items() if "_proxy" not in k.lower()} | {
            "PYTHONPATH": str(ROOT),
            "XDG_CACHE_HOME": str(tmp_path_factory.getbasetemp() / "user-cache"),
            "JAX_PLATFORMS": "cpu",
            "JAX_NUM_CPU_DEVICES": "1",
        }

    @contextlib.contextmanager
    def start(self, *words, hang_after="inf", cwd=None, **env):
        env = self.env | {"HANG_AFTER": str(hang_after)} | env
        with subprocess.Popen(
            [sys.executable, "-c", _LAUNCHER, *map(str, words)],
            env={name: str(value) for name, value in env.items() if value is not None},
            cwd=cwd,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                yield process
            finally:
                process.kill()

    def run(self, *words, **options):
        with self.start(*words, **options) as process:
            return finished(process)


def finished(process):
    out, err = process.communicate(timeout=TIMEOUT)
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def wait_for_chunks(process, folder, count):
    deadline = time.monotonic() + TIMEOUT
    while len(list(folder.glob("chunks/*.npz"))) < count:
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.05)


def read(path):
    with warnings.catch_warnings():  # pandas 3.1 deprecates the option, and older ones need it
        warnings.filterwarnings("ignore", "The 'float_precision'")
        return pd.read_csv(path, float_precision="round_trip")


def stamps(folder, pattern="**/*"):
    """What a rewrite of any of these files would change."""
    files = (path for path in folder.glob(pattern) if path.is_file())
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in files}
