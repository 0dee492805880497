"""Derivatives at an optimum that lies in a flat valley of other optima.

By Danskin's theorem, f has a derivative for a parameter if the Lagrangian's is the same all along
the valley. Otherwise the parameter *tilts* it, x runs to one end, and f has a kink. A valley that
nothing tilts is a symmetry, such as a shift of all points at once, and x follows it sideways. Both
are decided by a visit to a second optimum in the valley.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from sfabc_jax._sensitivity import kkt
from sfabc_jax._sensitivity.diagnosis import Point
from sfabc_jax._sensitivity.programme import Programme, generic, negligible, rounding
from sfabc_jax._sensitivity.undefined import marker

_CHORD_STEPS = 30


@jax.custom_jvp
def tilting(programme: Programme, point: Point) -> tuple[Programme, Array]:
    """The programme, which only the parameters that tilt the valley move, and a marker for x."""
    return programme, jnp.where(point.stationary, 0.0, 0.0)  # batched whenever the point is


@functools.partial(tilting.defjvp, symbolic_zeros=True)
def _(
    primals: tuple[Programme, Point], tangents: tuple[Programme, Point]
) -> tuple[tuple[Programme, Array], tuple[Programme, Array]]:
    programme, point = lax.stop_gradient(primals)
    with jax.default_matmul_precision("highest"):
        along, is_valley = _second_optimum(programme, point)
        tilts = _tilts(programme, tangents[0], point, along)
    masks = iter(tilts)
    kept = jax.tree.map(
        lambda t: jnp.where(next(masks), t, 0) if kkt.is_perturbed(t) else t, tangents[0]
    )
    is_symmetry = functools.reduce(lambda so_far, tilt: so_far & ~tilt.any(), tilts, is_valley)
    undefined = point.flat.any() & ~is_symmetry
    mark, leaves, moves = kkt.of_perturbed(lambda p: marker(p, undefined), programme, tangents[0])
    return tilting(*primals), (kept, jax.jvp(mark, (leaves,), (moves,))[1])


def _second_optimum(programme: Programme, point: Point) -> tuple[Array, Array]:
    """The shift to it, and whether it is one: x⁴ is flat at 0 too, but has no valley."""
    target = jnp.concatenate([point.slide, jnp.zeros_like(point.multipliers)])
    inverse = jnp.linalg.inv(point.kkt_matrix)

    def step(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = now[0]
        move, change = jnp.split(shift, [len(point.x)])
        residual = kkt.conditions(move, change, programme, point) - target
        # A gradient that is left along the valley shows as a miss of the target.
        error = abs(residual).max() + abs(point.flat_moves @ move - point.slide).max()
        return shift - inverse @ residual, error

    steps = jnp.where(point.flat.any(), _CHORD_STEPS, 0)
    shift, error = lax.fori_loop(0, steps, step, (target, jnp.full_like(target[0], jnp.inf)))
    return shift, error <= negligible()


def _tilts(programme: Programme, tangent: Programme, point: Point, along: Array) -> list[Array]:
    """For each entry of the perturbed leaves. A shift across the valley shows what is large."""

    def derivatives(shift: Array) -> list[Array]:
        x, multipliers = kkt.shifted(point, *jnp.split(shift, [len(point.x)]))
        value, leaves, _ = kkt.of_perturbed(
            lambda p: kkt.lagrangian(p, point, x, multipliers), programme, tangent
        )
        return jax.grad(value)(leaves)

    across = abs(along).max() * generic(len(along))
    return [
        ~(abs(there - here) <= rounding(1 / 2) * abs(beside - here) + negligible() * abs(here))
        for here, there, beside in jax.vmap(derivatives)(jnp.stack([0 * along, along, across]))
    ]
