"""Two real processes. The coordinator and the collectives listen on 127.0.0.1 alone."""

import contextlib
import json
import socket

import jax
import numpy as np
import pytest

import problems_jax as pj
import sfabc_jax as sf
from tests.helpers.commands import Commands, finished, read, stamps, wait_for_chunks

COMMON = ["--runs", 131, "--max-evaluations", 300, "--quiet", "--out", "out"]
SWEEP = ["sweep", "--problems", "g24", "--vary", "cp=1,2,3,4,46", *COMMON]
REPRODUCE = ["reproduce", "--problems", "g06", "g24", "--methods", "sfabc", *COMMON]


@pytest.fixture
def hosts(tmp_path, tmp_path_factory):
    """Starts a process for each command line. Each has a folder of its own."""
    commands = Commands(tmp_path_factory)

    @contextlib.contextmanager
    def start(*lines, **options):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        with contextlib.ExitStack() as stack:
            processes = []
            for index, line in enumerate(lines):
                (folder := tmp_path / str(index)).mkdir(exist_ok=True)
                place = ["--coordinator", address, "--processes", 2, "--process-id", index]
                process = commands.start(
                    *line, *place, cwd=folder, JAX_COORDINATOR_BIND_ADDRESS=address, **options
                )
                processes.append(stack.enter_context(process))
            yield processes

    return start


@pytest.mark.parametrize("line", [SWEEP, REPRODUCE], ids=["sweep", "reproduce"])
@pytest.mark.slow
def test_two_hosts_carry_on_after_a_kill(line, hosts, tmp_path):
    out = tmp_path / "0" / "out"
    with hosts(line, line, hang_after=1) as (writer, _):
        wait_for_chunks(writer, out, 1)
    kept = stamps(out, "chunks/*.npz")
    with hosts(line, line) as processes:
        writer, other = map(finished, processes)
    assert (writer.returncode, other.returncode) == (0, 0), writer.stderr + other.stderr
    assert "report.html" in writer.stdout and "report.html" not in other.stdout
    assert not any((tmp_path / "1").iterdir())
    assert len(kept) == 1 and kept.items() < stamps(out, "chunks/*.npz").items()
    assert json.loads((out / "manifest.json").read_text())["device"]["processes"] == 2

    alone = sf.solve(pj.get("g24"), jax.random.key(0), runs=131, max_evaluations=300)
    np.testing.assert_array_equal(read(out / "runs.csv")["f"][-131:], alone.f)


def test_every_host_hears_of_a_refusal(hosts, tmp_path):
    out = tmp_path / "0" / "out"
    out.mkdir(parents=True)
    (out / "thesis.tex").touch()
    for extra, cause in [([], "holds thesis.tex"), (["--seed", 1], "started with other settings")]:
        with hosts(REPRODUCE, REPRODUCE + extra) as processes:
            for ended in map(finished, processes):
                assert ended.returncode == 2 and cause in ended.stderr
