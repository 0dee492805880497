"""All that decides the results of a sweep or a race, for its folder's manifest."""

from typing import Any

import jax
import numpy as np

from sfabc_jax._results.space import working_float
from sfabc_jax._studies import inputs
from sfabc_jax._studies.design import Design
from sfabc_jax._studies.experiment import Experiment
from sfabc_jax._studies.settings import Settings
from sfabc_jax.stats._tables import value_text


def describe(
    experiment: Experiment, plan: Design, settings: Settings, key: jax.Array
) -> dict[str, Any]:
    problems, budget = experiment.problems, experiment.max_evaluations
    method = inputs.describe_method(plan.method, next(iter(problems.values())))
    given = {name: method.pop(name) for name in plan.parameters}
    points = (column for column in settings.columns.values() if column.dtype == float)
    return {
        "problems": {name: inputs.describe_problem(name, p) for name, p in problems.items()},
        "methods": {plan.method._name: method},
        "given": given,
        "key": jax.random.key_data(key).tolist(),
        "runs": experiment.runs,
        "max_evaluations": None if budget is None else int(budget),
        "precision": working_float().name,
        "design": plan.kind,
        "parameters": {
            name: [value_text(value) if callable(value) else value for value in values]
            for name, values in plan.parameters.items()
        },
        "samples": plan.samples,
        "log": plan.log,
        "points": inputs.digest(*(column.astype(np.float32) for column in points)),
    }
