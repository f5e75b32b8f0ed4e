"""Find a model's limit cycle and its Floquet multipliers."""

import argparse
import math

from ..systems.map import Map
from . import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    common.add_output_argument(parser, default=None)


def run(options: argparse.Namespace) -> None:
    system = common.chosen_model(options)
    cycle = common.find_cycle(system, options)
    # A map's multipliers are for one step.
    time = 1 if isinstance(system, Map) else cycle.period
    multipliers = [
        f"10^{exponent * time / math.log(10):.2f}" if abs(multiplier) < 1e-300 else f"{multiplier:.6g}"
        for multiplier, exponent in zip(cycle.multipliers, cycle.exponents, strict=True)
    ]
    common.report("omega", f"{cycle.omega:.12g}")
    common.report("multipliers", ", ".join(multipliers))
    common.report("exponents", ", ".join(f"{exponent:.6g}" for exponent in cycle.exponents))
    common.report("observable", cycle.observable)
    if options.out is None:
        return
    from .. import plot

    common.write_data(options, system, cycle)
    figure = common.new_figure(10, 4.5)
    figure.suptitle(common.title(options))
    plot.cycle(cycle, system.states[0], ax=figure.add_subplot(1, 2, 1))
    shown = system.states[:3]
    plot.cycle(cycle, shown, ax=figure.add_subplot(1, 2, 2, projection="3d" if len(shown) == 3 else None))
    common.write_figure(options, system, figure)
