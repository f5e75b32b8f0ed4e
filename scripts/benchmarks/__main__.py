"""Each benchmark runs in a process of its own, so that cores and peak memory are its alone."""

import argparse
import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

# Name: the cores it may use, or None for all.
BENCHMARKS = {"peers": 1, "command": None, "memory": None, "trees": None, "accuracy": 1, "kicks": None, "onsets": None}

parser = argparse.ArgumentParser(prog="scripts/bench", description="Measure speed and memory against peers.")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: peers)")
parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the JSON results (default: out)")
parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
options = parser.parse_args()
if unknown := set(options.names) - set(BENCHMARKS):
    parser.error(f"no benchmark is named {unknown.pop()!r}; expected any of {', '.join(BENCHMARKS)}")

for name in options.names or ["peers"]:
    if not options.child:
        print(f"== {name}", flush=True)
        subprocess.run([sys.executable, "-m", "benchmarks", name, "--child", "--out", options.out], check=True)
        continue
    if BENCHMARKS[name] is not None:
        if not hasattr(os, "sched_setaffinity"):
            sys.exit(f"{name} pins itself to one core, which needs Linux")
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: BENCHMARKS[name]])
        os.environ["JAX_PLATFORMS"] = "cpu"
    results = importlib.import_module(f"benchmarks.{name}").run()
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / f"bench-{name}.json").write_text(json.dumps(results, indent=1))
