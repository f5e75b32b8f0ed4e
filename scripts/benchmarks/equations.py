"""The models written out again, so that the peers share nothing with the package. `m` gives exp, tanh and cosh."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jaxphase as jp


def _hindmarsh_rose(m: Any, V: Any, n: Any, h: Any) -> list:
    return [n + V * V * (3 - V) - h + 2, 1 - 5 * V * V - n, 0.001 * (4 * (V + 1.6) - h)]


def _fitzhugh_rinzel(m: Any, V: Any, w: Any, y: Any) -> list:
    return [V - V * V * V / 3 - w + y + 0.3125, 0.08 * (0.7 + V - 0.8 * w), 0.001 * (-0.9 - V - y)]


def _lorenz(m: Any, x: Any, y: Any, z: Any) -> list:
    return [10 * (y - x), x * (320 - z) - y, x * y - 8 / 3 * z]


def _lorenz_with_jacobian(m: Any, x: Any, y: Any, z: Any, *entries: Any) -> list:
    columns = [entries[low : low + 3] for low in (0, 3, 6)]
    moved = ([10 * (b - a), a * (320 - z) - x * c - b, a * y + x * b - 8 / 3 * c] for a, b, c in columns)
    return [*_lorenz(m, x, y, z), *(rate for column in moved for rate in column)]


def _morris_lecar(m: Any, V: Any, n: Any, h: Any) -> list:
    calcium = 2 * (1 + m.tanh((V + 1.2) * (1 / 18))) * (V - 120)
    return [
        0.1 * (120 - calcium - (8 * n + 0.75 * h / (18 + h)) * (V + 84) - 2 * (V + 60)),
        0.04 * (0.5 * (1 + m.tanh((V - 2) * (1 / 30))) - n) * m.cosh((V - 2) * (1 / 60)),
        0.002 * (-0.3 * calcium - h),
    ]


def _plant(m: Any, V: Any, h: Any, n: Any, x: Any, c: Any) -> list:
    v = V * (127 / 105) + 8265 / 105
    am, bm = 0.1 * (50 - v) / (m.exp(0.1 * (50 - v)) - 1), 4 * m.exp((25 - v) * (1 / 18))
    ah, bh = 0.07 * m.exp(0.05 * (25 - v)), 1 / (m.exp(0.1 * (55 - v)) + 1)
    an, bn = 0.01 * (55 - v) / (m.exp(0.1 * (55 - v)) - 1), 0.125 * m.exp((45 - v) * (1 / 80))
    gate, square = am / (am + bm), n * n
    potassium = (0.3 * square * square + 0.03 * c / (0.5 + c)) * (V + 75)
    return [
        4 * gate * gate * gate * h * (30 - V) + 0.004 * x * (140 - V) - potassium - 0.003 * (V + 40),
        0.08 * (ah * (1 - h) - bh * h),
        0.08 * (an * (1 - n) - bn * n),
        (1 / (1 + m.exp(-0.15 * (V + 50))) - x) * (1 / 235),
        0.0003 * (0.0085 * x * (140 - V) - c),
    ]


class Equations(NamedTuple):
    field: Callable
    states: int


class Model(NamedTuple):
    system: jp.Flow
    equations: Equations
    period: float  # from 80-bit runs of heyoka
    observable: int


MODELS = {
    "hindmarsh_rose": Model(jp.models.hindmarsh_rose(), Equations(_hindmarsh_rose, 3), 430.77561172844975, 1),
    "fitzhugh_rinzel": Model(jp.models.fitzhugh_rinzel(), Equations(_fitzhugh_rinzel, 3), 764.56032216144, 2),
    "lorenz": Model(jp.models.lorenz(), Equations(_lorenz, 3), 0.4065566654412035, 0),
    "morris_lecar": Model(jp.models.morris_lecar("elliptic"), Equations(_morris_lecar, 3), 1697.6109207954605, 2),
    "plant": Model(jp.models.plant(), Equations(_plant, 5), 10791.82177372738, 1),
}
LORENZ_WITH_JACOBIAN = Equations(_lorenz_with_jacobian, 12)


@functools.cache
def averaging(name: str) -> Equations:
    """With two more states that sum the observable's Fourier average, and carry no trigonometry."""
    _, (field, states), period, observable = MODELS[name]
    omega = 2 * math.pi / period
    return Equations(lambda m, *y: [*field(m, *y[:-2]), omega * (y[observable] - y[-1]), omega * y[-2]], states + 2)
