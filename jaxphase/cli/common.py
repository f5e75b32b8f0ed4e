"""The options and the output that the commands share."""

import argparse
import contextlib
import difflib
import importlib.util
import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..cycles.cycle import InvariantCircle, LimitCycle
from ..cycles.finding import limit_cycle
from ..ensemble.resuming import resumed
from ..ensemble.status import UNCHECKED, Status
from ..io.archive import save
from ..io.atomic import replacing
from ..io.progress import execution
from ..kicks.maps import kicked_state
from ..models.catalogue import CATALOGUE
from ..systems.arguments import positive_number, require_known
from ..systems.flow import Flow
from ..systems.stimuli import Pulse
from ..systems.system import System
from ..transients.onsets import DURATIONS_TO_WAIT

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_EFFECT_ON_WORK = ("run", "command", "out", "scheduler", "checkpoint", "show", "mesh", "above")


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"expected a finite number, got {text!r}")
    return value


def assignment(text: str) -> tuple[str, float]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got {text!r}")
    return name.strip(), number(value)


def add_assignments(
    parser: argparse.ArgumentParser, flag: str, metavar: str, text: str, kind: Any = assignment
) -> None:
    parser.add_argument(flag, type=kind, nargs="+", action="extend", default=[], metavar=metavar, help=text)


def add_model_arguments(parser: argparse.ArgumentParser, *, with_cycle: bool = True) -> None:
    parser.add_argument("model", help="a name from `jaxphase models`")
    add_assignments(parser, "--set", "NAME=VALUE", "change parameters, as in --set I=2.1")
    add_assignments(parser, "--freeze", "STATE=VALUE", "hold states fixed, for a fast subsystem")
    if not with_cycle:
        return
    add_assignments(parser, "--start", "STATE=VALUE", "change where the search for the cycle starts")
    parser.add_argument("--observable", metavar="STATE", help="the state that sets the zero of phase")


def range_entry(text: str) -> tuple[str, float | tuple[float, float]]:
    head, colon, high = text.partition(":")
    name, low = assignment(head)
    return name, (low, number(high)) if colon else low


def add_region_argument(parser: argparse.ArgumentParser) -> None:
    text = "change the model's region, as in --region V=-2:2 n=-12:2 h=1.9; 1 to 3 ranges in all"
    add_assignments(parser, "--region", "STATE=LOW:HIGH|VALUE", text, range_entry)


def add_pulse_arguments(parser: argparse.ArgumentParser, *, required: bool) -> None:
    text = "a pulse that meets the model at rest"
    parser.add_argument(
        "--pulse", type=number, nargs=2, required=required, metavar=("AMPLITUDE", "DURATION"), help=text
    )
    parser.add_argument("--state", help="the state that gets the pulse (default: the one that spikes)")
    parser.add_argument("--t1", type=number, help="when the run ends (default with a pulse: 50 of its durations)")


def add_output_argument(parser: argparse.ArgumentParser, default: str | None = "out") -> None:
    text = f"the folder for the figure and the data (default: {default or 'write nothing'})"
    parser.add_argument("--out", type=Path, default=default, metavar="FOLDER", help=text)


def add_execution_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster, as in tcp://head:8786")
    text = "keep the finished work in this file, from which the same command resumes"
    parser.add_argument("--checkpoint", type=Path, metavar="FILE", help=text)


def add_tolerance_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--tol", type=number, default=1e-6, help="the phase error to aim for (default: 1e-6)")


def built_in(name: str) -> System:
    key = name.lower().replace("_", "-")
    if key not in CATALOGUE:
        close = [known for known in CATALOGUE if known.startswith(key)] or difflib.get_close_matches(key, CATALOGUE)
        hint = f"did you mean {' or '.join(close)}?" if close else f"expected one of {', '.join(CATALOGUE)}"
        raise ValueError(f"no model is named {name!r}; {hint}")
    return CATALOGUE[key]()


def chosen_model(options: argparse.Namespace) -> System:
    system = built_in(options.model)
    require_known("--set", dict(options.set), system.params, "parameter")
    system = system.replace(**dict(options.set))
    return system.freeze(**dict(options.freeze)) if options.freeze else system


def chosen_flow(options: argparse.Namespace) -> Flow:
    if not isinstance(system := chosen_model(options), Flow):
        raise ValueError(f"{options.command} is for flows, and {options.model} is a map")
    return system


def chosen_pulse(system: Flow, options: argparse.Namespace) -> tuple[Pulse | None, float | None]:
    """With the time at which the run ends."""
    if options.pulse is None:
        if options.state is not None:
            raise ValueError("--state needs --pulse")
        return None, options.t1
    duration = positive_number("the duration of --pulse", options.pulse[1])
    t1 = DURATIONS_TO_WAIT * duration if options.t1 is None else positive_number("--t1", options.t1)
    return Pulse(kicked_state(system, options.state), options.pulse[0], 0.0, duration), t1


def chosen_region(system: System, options: argparse.Namespace) -> dict:
    given = dict(options.region)
    require_known("--region", given, system.states, "state")
    return given if len(given) == len(system.states) else (system.view or {}) | given


def begin(options: argparse.Namespace) -> None:
    """Checks the output folder, so that a wrong one is found before the work is done."""
    if options.out is not None:
        existing = next(folder for folder in (options.out, *options.out.absolute().parents) if folder.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise ValueError(f"--out: {existing} is not a folder that can be written to")
        # Matplotlib takes a second or two to import, which can pass while the kernels compile.
        threading.Thread(target=importlib.import_module, args=("jaxphase.plot",)).start()
    report("model", title(options))


@contextlib.contextmanager
def running(options: argparse.Namespace, system: System, *, progress: bool = True) -> Iterator[None]:
    """Ensembles inside the block show their progress, and use the cluster and the checkpoint."""
    given = {name.replace("_", " "): value for name, value in vars(options).items() if name not in _NO_EFFECT_ON_WORK}
    identity = {"analysis": options.command, **given, "model": system}
    with (
        resumed(options.checkpoint, identity),
        _cluster(options.scheduler) as client,
        execution(executor=client, progress=progress),
    ):
        yield


def _cluster(address: str | None) -> contextlib.AbstractContextManager:
    if address is None:
        return contextlib.nullcontext()
    if importlib.util.find_spec("distributed") is None:
        raise ValueError('--scheduler needs Dask: install jaxphase with the extra "dask"')
    client = importlib.import_module("distributed").Client(address, timeout=15)
    report(
        "cluster", f"{address}, {len(client.nthreads())} workers" + ("" if client.nthreads() else "; waiting for one")
    )
    return client


def find_cycle(system: System, options: argparse.Namespace) -> LimitCycle:
    require_known("--start", dict(options.start), system.states, "state")
    begin(options)
    start = dict(zip(system.states, np.asarray(system.start), strict=True)) | dict(options.start)
    cycle = limit_cycle(system, options.observable, start=list(start.values()))
    report("period", f"{cycle.period:.12g}")
    if isinstance(cycle, InvariantCircle):
        report("rotation", f"{cycle.rotation_number:.15g}")
    return cycle


def title(options: argparse.Namespace, region: dict | None = None) -> str:
    changes = [f"{name} = {value:g}" for name, value in options.set]
    changes += [f"{name} frozen at {value:g}" for name, value in options.freeze]
    changes += [f"{name} = {entry:g}" for name, entry in (region or {}).items() if not isinstance(entry, tuple)]
    return ", ".join([options.model, *changes])


def report(name: str, value: Any) -> None:
    print(f"{name + ':':<13}{value}", flush=True)


def report_points(status: Any) -> None:
    codes = np.asarray(status)
    report("points", codes.size)
    report("failed", np.sum(codes > UNCHECKED))
    for code, count in zip(*np.unique(codes[codes > UNCHECKED], return_counts=True), strict=True):
        print(f"  {count} {Status(code).name}: {Status(code).advice}")


def new_figure(width: float, height: float) -> "Figure":
    importlib.import_module("jaxphase.plot")  # waits for the import that `begin` started
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=150, layout="constrained")


def output_path(options: argparse.Namespace, system: System, suffix: str) -> Path:
    options.out.mkdir(parents=True, exist_ok=True)
    return options.out / f"{system.name}{'-fast' * bool(options.freeze)}-{options.command}{suffix}"


def write_data(options: argparse.Namespace, system: System, result: Any) -> None:
    save(path := output_path(options, system, ".npz"), result)
    report("data", path)


def write_figure(options: argparse.Namespace, system: System, figure: "Figure") -> None:
    with replacing(path := output_path(options, system, ".png")) as draft:
        figure.savefig(draft)
    report("figure", path)
