"""The equations of an alternating-current network, in complex per-unit quantities."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax._suites.arithmetic import dot
from problems_jax._suites.cec2020 import tables
from problems_jax._suites.definition import Folder, Tables

Network = Mapping[str, Array]


def read_grid(name: str, folder: Folder) -> Tables:
    """A network at the grid's frequency: its admittance as one real matrix, and its loads."""
    g, b = tables.read(folder, f"{name}_G"), tables.read(folder, f"{name}_B")
    return {"admittance": np.block([[g, -b], [b, g]]), **_read_loads(name, folder)}


def read_island(folder: Folder) -> Tables:
    """A network whose frequency varies, line by line. No line has a shunt or a tap."""
    start, end, resistance, reactance = tables.read(folder, "PS14_linedata").T[:4]
    buses = np.arange(1, 39)
    incidence = (start[:, None] == buses) * 1.0 - (end[:, None] == buses)
    lines = {"incidence": incidence, "resistance": resistance, "reactance": reactance}
    return lines | _read_loads("PS2", folder)


def _read_loads(name: str, folder: Folder) -> Tables:
    """Active and reactive loads, with their voltage exponents if any. Nominal voltages are 1."""
    both = np.stack([tables.read(folder, f"{name}_{part}") for part in "PQ"])
    return {"load": both[..., 0]} | ({"exponent": both[..., 5]} if both.shape[2] > 1 else {})


def from_parts(parts: Array) -> Array:
    """Complex numbers from their real parts followed by their imaginary parts."""
    return jax.lax.complex(*parts.reshape(2, -1))


def to_parts(z: Array) -> Array:
    return jnp.concatenate([z.real, z.imag])


def squared(z: Array) -> Array:
    return z.real**2 + z.imag**2


def at_buses(values: Array, buses: Sequence[int], size: int) -> Array:
    """A vector over all buses that is zero but at these, counted from 1."""
    source = np.zeros(size, int)
    source[np.array(buses) - 1] = np.arange(1, len(buses) + 1)
    return jnp.pad(values, (1, 0))[source]


def load(voltage: Array, network: Network) -> Array:
    """The power that each bus consumes."""
    if "exponent" not in network:
        return from_parts(network["load"])
    # One logarithm serves both powers of |V|.
    return from_parts(
        network["load"] * jnp.exp(network["exponent"] / 2 * jnp.log(squared(voltage)))
    )


def grid_current(voltage: Array, network: Network) -> Array:
    """The current that each bus sends into the lines: I = Y V."""
    return from_parts(dot(network["admittance"], to_parts(voltage)))


def island_current(voltage: Array, frequency: Array, network: Network) -> Array:
    """As `grid_current`, with reactances in proportion to the frequency."""
    incidence = network["incidence"]
    drop = from_parts(dot(to_parts(voltage).reshape(2, -1), incidence.T))
    flow = _divide(drop, jax.lax.complex(network["resistance"], frequency * network["reactance"]))
    return from_parts(dot(to_parts(flow).reshape(2, -1), incidence))


def current_mismatch(voltage: Array, current: Array, power: Array) -> Array:
    """Zero where a bus's current delivers its net power: I - conj(S / V)."""
    return current - _divide(power, voltage).conj()


def power_mismatch(voltage: Array, current: Array, power: Array) -> Array:
    return power - voltage * current.conj()


def _divide(a: Array, b: Array) -> Array:
    """Without the guards against overflow that make XLA's complex division slow."""
    product, size = a * b.conj(), squared(b)
    return jax.lax.complex(product.real / size, product.imag / size)
