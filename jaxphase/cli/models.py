"""List the built-in models, or show one's parameters."""

import argparse

from ..models.catalogue import CATALOGUE
from .common import built_in, report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", help="the model to show")


def run(options: argparse.Namespace) -> None:
    if options.model is None:
        for name, build in CATALOGUE.items():
            print(f"{name:<26}{', '.join(build().states)}")
        return
    system = built_in(options.model)
    view = (
        f"{name}={entry[0]:g}:{entry[1]:g}" if isinstance(entry, tuple) else f"{name}={entry:g}"
        for name, entry in (system.view or {}).items()
    )
    report("model", system.name)
    report("states", " ".join(system.states))
    report("parameters", " ".join(f"{name}={value:g}" for name, value in system.params.items()))
    report("observable", system.observable)
    report("region", " ".join(view))
