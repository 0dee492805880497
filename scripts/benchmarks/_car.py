"""A car that follows a road among three discs, and plans 15 steps ahead at every step."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sfabc_jax as sf

HORIZON, STEPS, DT = 15, 80, 0.1
CENTRES, RADII = np.array([[4, 0.1], [8, -0.4], [12, 0.3]]), np.array([0.7, 0.8, 0.7])
HALF_ROAD, CRUISE, SPEED_LIMIT, WHEELBASE = 1.3, 2.0, 2.05, 0.5
START = np.array([0, -0.5, 0, 1])  # x, y, heading and speed
FULL = np.ones((HORIZON, 2))  # throttle and steering
POPULATION, ELITE, PENALTY = 50, 10, 1e3  # of the cross-entropy method

Planner = Callable[[jax.Array, jax.Array, jax.Array, jax.Array], jax.Array]


class Drive(NamedTuple):
    cost: float
    milliseconds: float  # of the CPU, for one step
    broken: int  # steps that broke a limit


def advance(car, control):
    heading, speed = car[2:]
    yaw = speed * jnp.tan(control[1] / 2) / WHEELBASE
    rates = speed * jnp.cos(heading), speed * jnp.sin(heading), yaw, 2 * control[0]
    return car + DT * jnp.stack(rates)


def running_cost(car, control):
    return car[1] ** 2 + (car[3] - CRUISE) ** 2 + 0.3 * (car[2] ** 2 + control @ control)


def limits(car):
    road = jnp.stack([car[1] - HALF_ROAD, -car[1] - HALF_ROAD, car[3] - SPEED_LIMIT])
    return jnp.concatenate([RADII - jnp.linalg.norm(car[:2] - CENTRES, axis=1), road])


def path(plan, car):
    return jax.lax.scan(lambda car, control: 2 * (advance(car, control),), car, plan)[1]


def plan_cost(plan, car):
    return jax.vmap(running_cost)(path(plan, car), plan).sum()


def plan_limits(plan, car):
    return jax.vmap(limits)(path(plan, car)).ravel()


def sfabc_plus(key, car, plan, budget):
    problem = sf.Problem(plan_cost, -FULL, FULL, ineq=plan_limits, args=car)
    return sf.solve(problem, key, "sfabc-plus", x0=plan, max_evaluations=budget).x


def cross_entropy(key, car, plan, budget):
    def merit(plan):
        return plan_cost(plan, car) + PENALTY * plan_limits(plan, car).clip(0).sum()

    def generation(number, search):
        best, mean, deviation = search
        z = jax.random.normal(jax.random.fold_in(key, number), (POPULATION - 1, HORIZON, 2))
        plans = jnp.concatenate([best[None], jnp.clip(mean + deviation * z, -1, 1)])
        elite = plans[jax.vmap(merit)(plans).argsort()[:ELITE]]
        return elite[0], elite.mean(0), (deviation + elite.std(0)) / 2

    first = plan, plan, jnp.full_like(plan, 0.2)
    return jax.lax.fori_loop(0, budget // POPULATION, generation, first)[0]


def driver(planner: Planner, keys: jax.Array) -> Callable[[int], Drive]:
    """Drives the course once for each key, with a budget of evaluations for each step."""

    @jax.jit
    def course(key, budget):
        def step(now, key):
            plan = planner(key, *now, budget)
            car = advance(now[0], plan[0])
            shifted = jnp.roll(plan, -1, 0).at[-1].set(plan[-1])
            return (car, shifted), (running_cost(car, plan[0]), limits(car).max() > 1e-5)

        first = jnp.asarray(START, float), jnp.zeros((HORIZON, 2))
        return jax.tree.map(jnp.sum, jax.lax.scan(step, first, jax.random.split(key, STEPS))[1])

    def drive(budget: int) -> Drive:
        jax.block_until_ready(course(keys[0], POPULATION))
        started = time.process_time()
        costs, broken = np.transpose([jax.device_get(course(key, budget)) for key in keys])
        taken = 1e3 * (time.process_time() - started) / (len(keys) * STEPS)
        return Drive(costs.mean(), taken, int(broken.sum()))

    return drive
