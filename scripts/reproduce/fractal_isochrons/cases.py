"""The paper's Tables II and III."""

import functools
from typing import Any, NamedTuple

import jaxphase as jp
from jaxphase.models import morris_lecar


class Case(NamedTuple):
    model: jp.Flow
    line: dict
    samples: int
    horizon: float
    beta: float  # the paper's


CASES = {
    "Van der Pol": Case(jp.models.van_der_pol(), {"x": (-0.5, 0.5), "y": 0}, 1000, 100, 0.0),
    "Lorenz": Case(jp.models.lorenz(), {"x": (-48.8, -48.75), "y": 100, "z": 319}, 2500, 50, 0.65),
    "Plant": Case(jp.models.plant(), {"V": -20, "n": (0, 1), "h": 0.4, "x": 0.74, "c": 0.6}, 10000, 30000, 0.0),
    "ML parabolic": Case(morris_lecar("parabolic"), {"V": 0, "n": (0.2, 0.3), "h": 1.5, "s": 0.15}, 10000, 500, 0.01),
    "Hindmarsh-Rose": Case(jp.models.hindmarsh_rose(), {"V": 0.5, "n": (-10, 4), "h": 1.9}, 2500, 2000, 0.01),
    "ML square-wave": Case(morris_lecar("square-wave"), {"V": -15, "n": (0.1, 0.2), "h": 12}, 10000, 3500, 0.15),
    "ML elliptic": Case(morris_lecar("elliptic"), {"V": 30, "n": (0, 0.5), "h": 16}, 10000, 8500, 0.31),
    "FitzHugh-Rinzel": Case(jp.models.fitzhugh_rinzel(), {"V": -1, "w": (-0.5, 0.5), "y": 0.01}, 10000, 4000, 0.62),
}
BURSTERS = list(CASES)[2:]


@functools.cache
def cycle_of(name: str) -> Any:
    return jp.limit_cycle(CASES[name].model)
