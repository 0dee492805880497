"""What a caller's `vmap` and a large batch cost, warm, in float64 on one quiet core.

python scripts/benchmarks/benchmark_batching.py
"""

import jax
import jax.numpy as jnp
from _timing import machine, rates, start_jax

import problems_jax as pj
import sfabc_jax as sf

RUNS = 30
SAMPLE = ("g01", "g06", "g07", "g13")


def our_runs(name: str, runs: int = RUNS, cycles: int | None = None) -> jax.Array:
    return sf.solve(pj.get(name), jax.random.key(0), runs=runs, cycles=cycles).evaluations


def batching() -> None:
    print("\nAgainst solve(runs=30): evaluations a second")
    print("problem  vmap(keys)  vmap(cp, gc, dec)  runs=3000")
    for name in SAMPLE:
        print(
            f"{name:7} {{:11.2f}} {{:18.2f}} {{:10.2f}}".format(*batching_ratios(name)), flush=True
        )


def batching_ratios(name: str) -> list[float]:
    problem, key = pj.get(name), jax.random.key(0)

    def with_parameters(cp: jax.Array, gc: jax.Array, dec: jax.Array) -> jax.Array:
        return sf.solve(problem, key, sf.SFABC(cp=cp, gc=gc, dec=dec)).evaluations

    over_keys = jax.jit(jax.vmap(lambda key: sf.solve(problem, key).evaluations))
    over_parameters = jax.jit(jax.vmap(with_parameters))
    grid = [jnp.linspace(*ends, RUNS) for ends in ((1, 100), (500, 2000), (1.0025, 1.005))]
    own, *mapped = rates(
        lambda: our_runs(name),
        lambda: over_keys(jax.random.split(key, RUNS)),
        lambda: over_parameters(*grid),
    )
    # The same work on both sides, since the shortest of several short timings would flatter.
    few, many = rates(
        lambda: [our_runs(name, 30, 1000) for _ in range(100)],
        lambda: our_runs(name, 3000, 1000),
        repeats=1,
    )
    return [rate / own for rate in mapped] + [many / few]


if __name__ == "__main__":
    start_jax()
    print(machine())
    batching()
