"""The peak memory of the whole process for a million Hindmarsh-Rose phases."""

import resource
import sys
import time

import numpy as np

import jaxphase as jp


def peak_mebibytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def run() -> dict:
    cycle, results = jp.limit_cycle(jp.models.hindmarsh_rose()), {}
    for count in (1, 10**5, 10**6):
        points = np.random.default_rng(0).uniform([-2, -12, 1.9], [2, 2, 1.9], (count, 3))
        start = time.perf_counter()
        result = jp.phase(cycle, points)
        elapsed, peak = time.perf_counter() - start, peak_mebibytes()
        results[count] = {"seconds": elapsed, "peak MiB": peak}
        print(f"{count:>9,} points: {elapsed:6.1f} s, peak {peak:.0f} MiB, {result}")
    return results
