"""The errors of the phases that jaxphase calls ok, at random points, against heyoka in extended precision."""

import argparse
import time

import numpy as np

import jaxphase as jp

from . import recipes
from .equations import MODELS

# Points, and the periods after which the reference has converged.
CASES = {"hindmarsh_rose": (4000, 5), "lorenz": (600, 450), "fitzhugh_rinzel": (600, 70)}


def run(options: argparse.Namespace) -> dict:
    results = {}
    print("model            verify  flagged   median      99%    worst  above 1e-5  us/point")
    for name, (count, periods) in CASES.items():
        system = MODELS[name].system
        cycle, points = jp.limit_cycle(system), recipes.random_points(system, count)
        truth = recipes.with_average(name, periods * MODELS[name].period, recipes.in_extended_precision)(points)
        jp.phase(cycle, cycle(0.0))
        for verify in (None, False, True) if name == "hindmarsh_rose" else (None, False):
            start = time.perf_counter()
            result = jp.phase(cycle, points, verify=verify)
            cost = 1e6 * (time.perf_counter() - start) / count
            errors = recipes.phase_errors(result.theta, truth)[np.asarray(result.ok)]
            flagged, quantiles = 1 - len(errors) / count, np.quantile(errors, [0.5, 0.99, 1]).tolist()
            results[f"{name}, verify={verify}"] = {"flagged": flagged, "errors": quantiles, "microseconds": cost}
            shown = "".join(f"{value:9.0e}" for value in quantiles)
            print(f"{name:<17}{verify!s:<6}{flagged:9.1%}{shown}{np.mean(errors > 1e-5):12.2%}{cost:10.0f}")
    return results
