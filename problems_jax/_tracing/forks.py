"""JAX's threads do not survive a fork, and a child that waited for them would wait for ever."""

import os

from jax._src import xla_bridge  # the public ways to ask would start a backend

_jax_had_started = False  # when this process last forked
_has_lost_threads = False


def check_not_forked() -> None:
    """Call it before any use of JAX."""
    if _has_lost_threads:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would hang in it. Start "
            "processes with 'spawn', as in multiprocessing.get_context('spawn').Pool(), or use "
            "joblib."
        )


def _before_fork() -> None:
    global _jax_had_started
    _jax_had_started = _has_lost_threads or xla_bridge.backends_are_initialized()


def _in_child() -> None:
    global _has_lost_threads
    _has_lost_threads = _jax_had_started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
