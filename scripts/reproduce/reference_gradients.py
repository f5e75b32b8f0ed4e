"""Phase gradients of all ten reference flows against tests/reference.json. The tests check only two."""

import sys

import numpy as np

import jaxphase as jp
from tests.examples import REFERENCE, REFERENCE_MODELS, reference_cycle

errors = []
for name in REFERENCE_MODELS:
    gradient = jp.phase(reference_cycle(name), REFERENCE[name]["gradient_points"], gradient=True).gradient
    errors.append(np.abs(np.asarray(gradient) / REFERENCE[name]["gradients"] - 1).max())
    print(f"{name:<28}largest relative error {errors[-1]:.0e}", flush=True)
sys.exit(0 if np.max(errors) < 1e-4 else "a gradient is off by more than 1e-4")
