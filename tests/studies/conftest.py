from types import SimpleNamespace

import jax
import numpy as np
import pytest

from sfabc_jax._studies import experiment


@pytest.fixture
def solver(monkeypatch):
    """Stands in for the compiled runs, so that the logic around them is tested without compiling.

    A run's f is `solver.f(parameters, job)` plus `solver.noise` times a draw that depends on its
    key and parameters. `solver.calls` lists each call's job and values.
    """
    state = SimpleNamespace(f=lambda parameters, job: 0.0, noise=1.0, calls=[])

    def solve(program, job, values):
        state.calls.append((job, values))
        f, key = [], jax.random.key_data(job.start).tolist()
        for setting in zip(*values.values(), strict=True):
            parameters = vars(job.method) | dict(zip(values, setting, strict=True))
            numbers = np.array([parameters[name] for name in job.method._numbers()], float)
            rng = np.random.default_rng(
                [*key, *numbers.view(np.uint32), *job.upper.view(np.uint32)]
            )
            f.append(state.f(parameters, job) + state.noise * rng.normal(size=program.runs))
        ones = np.ones(np.shape(f), int)
        return SimpleNamespace(
            f=np.array(f), violation=0.0 * ones, feasible=ones > 0, evaluations=ones, history=None
        )

    monkeypatch.setattr(
        experiment,
        "solve_settings",
        lambda program, jobs, values: [solve(program, job, values) for job in jobs],
    )
    return state
