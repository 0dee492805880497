"""A request is judged against the memory that it would really get."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import sfabc_jax as sf
from sfabc_jax._batching import memory

GB = 10**9
CARD = SimpleNamespace(process_index=0, memory_stats=lambda: {"bytes_limit": GB})


def test_only_the_devices_in_use_count():
    request = 500_000, sf.SFABC(), 10, 0, 8
    memory.check_fits(*request, [CARD] * 8)
    with pytest.raises(MemoryError, match=r"about 4\.2 GB, and there is 1\.0 GB"):
        memory.check_fits(*request, [CARD])
    with pytest.raises(MemoryError):  # one run cannot be shared out
        memory.check_fits(1, sf.SFABC(), 2_000_000, 0, 8, [CARD] * 8)


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/a/b", {"a/memory.max": 3 * GB, "a/b/memory.max": "max", "c/memory.max": 1}),
        ("0::/", {"memory.max": 3 * GB}),
        ("4:memory:/job\n1:cpu:/\n0::/", {"memory/job/memory.limit_in_bytes": 3 * GB}),
        ("4:memory:/as/the/host/sees/it", {"memory/memory.limit_in_bytes": 3 * GB}),
    ],
)
def test_a_control_groups_limit_is_found(tmp_path, membership, limits):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert list(memory.cgroup_limits(tmp_path)) == [3 * GB]


def test_a_black_box_that_cannot_fit_is_refused_before_it_is_called():
    n = 300_000
    with pytest.raises(MemoryError, match=r"GB.*local_search=False"):
        sf.AskTell(-np.ones(n), np.ones(n), jax.random.key(0), "sfabc-plus")
