"""`kf_fusion simulate`."""

from __future__ import annotations

import argparse
import contextlib
import shlex
from collections.abc import Callable

from kf_fusion.errors import InputError
from kf_fusion.io import atomic, bag_metadata, bag_writer, tables
from kf_fusion.io.parameter_file import format_parameters
from kf_fusion.simulation.drive import simulate_drive
from kf_fusion.simulation.ground import simulate_indoor
from kf_fusion.simulation.result import Simulation
from kf_fusion.simulation.spacecraft import simulate_spacecraft

_SCENARIOS: dict[str, Callable[..., Simulation]] = {
    "drive": simulate_drive,
    "indoor": simulate_indoor,
    "spacecraft": simulate_spacecraft,
}


def run(arguments: argparse.Namespace) -> int:
    folder = arguments.output
    bag, truth, parameters = (folder / name for name in ("bag", "truth.csv", "parameters.yaml"))
    atomic.require_replaceable(bag, folder=True)
    for path in (truth, parameters):
        if path.exists() and not bag_metadata.is_simulated(path):
            raise InputError(f"{path} exists and is not from a simulation, so it is not replaced")
    options = {"duration": arguments.duration} if arguments.duration else {}
    scenario = _SCENARIOS[arguments.scenario]
    simulation = scenario(seed=arguments.seed, **options)
    with contextlib.ExitStack() as stack:
        draft = stack.enter_context(atomic.replacing(bag, folder=True))
        with bag_writer.open_bag(draft, replaceable=True) as write:
            bag_writer.write_samples(write, simulation.samples)
        tables.write_truth(stack.enter_context(atomic.replacing(truth)), simulation)
        text = format_parameters(simulation.parameters, bag_metadata.SIMULATION_COMMENT)
        stack.enter_context(atomic.replacing(parameters)).write_text(text)
    words = ["replay", bag, "--params", parameters, "--truth", truth]
    words += ["--filter", "mekf"] * (arguments.scenario == "spacecraft")
    print(f"wrote bag, truth.csv and parameters.yaml in {folder}")
    print(f"to fuse it: kf_fusion {shlex.join(map(str, words))} --output out.csv")
    return 0
