"""Processes of a `jax.distributed` job. They listen on 127.0.0.1 alone."""

import contextlib
import socket
import subprocess
import sys

from tests.helpers.commands import ON_LOOPBACK, Commands, finished

RANK = f"""{ON_LOOPBACK}
import jax
rank, address = int(sys.argv[1]), sys.argv[2]
jax.distributed.initialize(
    address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
)
import sfabc_jax as sf
problem = sf.Problem(lambda x, c: abs(x - c).sum(), [-4], [4], args=2.0 * rank - 1)
print("found", *sf.solve(problem, jax.random.key(0), sf.ABC(mcn=60), runs=2).x.round(2).ravel())
try:
    sf.solve(problem, jax.random.key(0), "abc", runs=2, devices=jax.devices())
except ValueError as error:
    print(error)
"""


def test_each_process_solves_its_own_problem_or_is_refused(tmp_path_factory):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    env = Commands(tmp_path_factory).env
    with contextlib.ExitStack() as stack:
        ranks = []
        for rank in "01":
            line = [sys.executable, "-c", RANK, rank, address]
            ranks.append(stack.enter_context(subprocess.Popen(line, env=env, **options)))
            stack.callback(ranks[-1].kill)
        for ended, centre in zip(map(finished, ranks), ("-1.0", "1.0"), strict=True):
            assert f"found {centre} {centre}\n" in ended.stdout, ended.stdout + ended.stderr
            assert "different problems" in ended.stdout


def test_a_coordinators_port_that_is_taken_is_named(tmp_path, tmp_path_factory):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        place = ["--coordinator", address, "--processes", 2, "--process-id", 0]
        ended = Commands(tmp_path_factory).run("reproduce", "--out", tmp_path, *place)
    assert ended.returncode == 2 and ended.stderr.count("\n") == 1
    assert address in ended.stderr and "in use" in ended.stderr
