"""Gradients and Fourier phases of all ten reference flows against tests/reference.json. The tests check a few."""

import sys

import numpy as np

import jaxphase as jp
from tests.examples import REFERENCE, REFERENCE_MODELS, angle_between, reference_cycle

passed = True
for name in REFERENCE_MODELS:
    cycle, expected = reference_cycle(name), REFERENCE[name]
    gradient = jp.phase(cycle, expected["gradient_points"], gradient=True).gradient
    relative = np.abs(np.asarray(gradient) / expected["gradients"] - 1).max()
    angle = angle_between(jp.phase(cycle, expected["points"], method="fourier").theta, expected["phases"]).max()
    passed &= bool(relative < 1e-4 and angle < 1e-5)
    print(f"{name:<28}gradients off by {relative:.0e} of their size, Fourier phases by {angle:.0e}", flush=True)
sys.exit(0 if passed else "a gradient is off by more than 1e-4, or a phase by more than 1e-5")
