"""RC34 to RC43: power flow in distribution networks and microgrids."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax._suites.cec2020.networks import (
    Network,
    at_buses,
    current_mismatch,
    from_parts,
    grid_current,
    island_current,
    load,
    power_mismatch,
    read_grid,
    read_island,
    squared,
    to_parts,
)
from problems_jax._suites.definition import Definition

PHASES = tuple(np.exp(2j * np.pi / 3 * np.array([0, 2, 1])).tolist())
MICROGRID_GENERATORS = (34, 35, 36, 37, 38)


@dataclass(frozen=True)
class Feeder:
    """A network whose first buses have fixed voltages.

    x holds the other buses' voltages, then their net powers, then the generators' outputs, each as
    real parts followed by imaginary parts. Generators without reactive power have real parts only.
    """

    buses: int
    generators: tuple[int, ...]
    fixed: tuple[complex, ...] = (1 + 0j,)
    load_sign: int = 1  # RC34's tables give injections

    @property
    def free(self) -> int:
        return self.buses - len(self.fixed)

    def voltage(self, x: Array) -> Array:
        return jnp.concatenate([jnp.array(self.fixed), from_parts(x[: 2 * self.free])])

    def net_power(self, x: Array) -> Array:
        return from_parts(x[2 * self.free : 4 * self.free])

    def generation(self, x: Array) -> Array:
        outputs = x[4 * self.free :]
        return from_parts(jnp.pad(outputs, (0, 2 * len(self.generators) - outputs.size)))

    def imported(self, x: Array, network: Network) -> Array:
        """The power that enters at bus 1, whose voltage is 1."""
        return grid_current(self.voltage(x), network)[0].conj()

    def loss(self, x: Array, network: Network) -> Array:
        return self.imported(x, network) + self.net_power(x).sum()

    def balance(self, x: Array, network: Network) -> list[Array]:
        voltage, power, free = self.voltage(x), self.net_power(x), slice(len(self.fixed), None)
        current = grid_current(voltage, network)
        supply = at_buses(self.generation(x), self.generators, self.buses)
        demand = self.load_sign * load(voltage, network)
        return [
            to_parts(current_mismatch(voltage[free], current[free], power)),
            to_parts(power - supply[free] + demand[free]),
        ]


THREE_PHASE = Feeder(30, (9, 16, 21, 24, 30), PHASES, load_sign=-1)
RADIAL = Feeder(38, MICROGRID_GENERATORS)
MESHED = Feeder(30, (2, 13, 22, 23, 27))


def rc34_f(x: Array, network: Network) -> Array:
    """The zero- and negative-sequence currents at the transformer."""
    current = grid_current(THREE_PHASE.voltage(x), network)[:3]
    return abs(current.sum()) + abs((jnp.array(PHASES) * current).sum())


def rc35_f(x: Array, network: Network) -> Array:
    return RADIAL.loss(x, network).real


def rc36_f(x: Array, network: Network) -> Array:
    loss = RADIAL.loss(x, network)
    return (loss.real + loss.imag) / 2


def rc37_f(x: Array, network: Network) -> Array:
    return MESHED.loss(x, network).real


def _outputs(x: Array, network: Network) -> Array:
    return jnp.hstack([MESHED.imported(x, network).real, MESHED.generation(x).real])


def rc38_f(x: Array, network: Network) -> Array:
    linear = jnp.array([2, 1.75, 1, 3.25, 3, 3])
    quadratic = jnp.array([0.02, 0.0175, 0.0625, 0.00834, 0.025, 0.0025])
    output = _outputs(x, network)
    return (linear * output + quadratic * output**2).sum()


def rc39_f(x: Array, network: Network) -> Array:
    return rc38_f(x, network) + 0.75 * (_outputs(x, network).sum() - network["load"][0].sum())


def _connected(x: Array, network: Network) -> tuple[Array, Array, Array]:
    """Voltage, current and net power at all buses but the first, with fixed generation."""
    voltage = RADIAL.voltage(x)
    supply = at_buses(jnp.full(5, 0.2 + 0.18j), MICROGRID_GENERATORS, 38)
    return voltage[1:], grid_current(voltage, network)[1:], (supply - load(voltage, network))[1:]


def rc41_f(x: Array, network: Network) -> Array:
    return squared(power_mismatch(*_connected(x, network))).sum()


def rc41_h(x: Array, network: Network) -> Array:
    return to_parts(current_mismatch(*_connected(x, network)))


# Of the five generators' active power against frequency, then reactive power against voltage.
RC40_DROOPS = (5.102e-3, 1.502e-3, 4.506e-3, 2.253e-3, 2.253e-3, 0.05, 0.03, 0.05, 0.01, 0.1)


def _islanded(x: Array, network: Network) -> tuple[Array, Array, Array]:
    """Voltage, current and net power at all buses.

    x holds the voltages of buses 2 to 38, the frequency, the voltage of bus 1 and, except in RC40,
    the generators' inverse droops.
    """
    voltage, frequency = jnp.hstack([x[75] + 1e-5, from_parts(x[:74])]), x[74]
    gains = from_parts(x[76:] if x.size > 76 else 1 / jnp.array(RC40_DROOPS))
    gains = at_buses(gains, MICROGRID_GENERATORS, 38)
    sag = 1 - jnp.sqrt(squared(voltage))
    supply = jax.lax.complex(gains.real * (1 - frequency), gains.imag * sag)
    return voltage, island_current(voltage, frequency, network), supply - load(voltage, network)


def islanded_h(x: Array, network: Network) -> Array:
    return to_parts(current_mismatch(*_islanded(x, network)))


def rc40_f(x: Array, network: Network) -> Array:
    return squared(power_mismatch(*_islanded(x, network))).sum()


def rc42_f(x: Array, network: Network) -> Array:
    return _islanded(x, network)[2].real.sum()


def rc43_f(x: Array, network: Network) -> Array:
    return to_parts(_islanded(x, network)[2]).sum() / 2


_PS1, _PS2, _PS11 = (partial(read_grid, name) for name in ("PS1", "PS2", "PS11"))
_FLOW = [-1] * 116 + [0] * 10, [1] * 126
_ISLAND = [-1] * 74 + [0] * 2, [1] * 74 + [2] * 2
_DROOP = _ISLAND[0] + [0] * 10, _ISLAND[1] + [500] * 10

DEFINITIONS = (
    Definition("rc34", rc34_f, [-1] * 118, [1] * 118, eq=THREE_PHASE.balance, read=_PS1),
    Definition("rc35", rc35_f, [-1] * 153, [1] * 153, eq=RADIAL.balance, read=_PS2),
    Definition("rc36", rc36_f, [-1] * 158, [1] * 158, eq=RADIAL.balance, read=_PS2),
    Definition("rc37", rc37_f, *_FLOW, eq=MESHED.balance, read=_PS11),
    Definition("rc38", rc38_f, *_FLOW, eq=MESHED.balance, read=_PS11),
    Definition("rc39", rc39_f, *_FLOW, eq=MESHED.balance, read=_PS11),
    Definition("rc40", rc40_f, *_ISLAND, eq=islanded_h, read=read_island),
    Definition("rc41", rc41_f, [-1] * 74, [1] * 74, eq=rc41_h, read=_PS2),
    Definition("rc42", rc42_f, *_DROOP, eq=islanded_h, read=read_island),
    Definition("rc43", rc43_f, *_DROOP, eq=islanded_h, read=read_island),
)
