"""`kf_fusion simulate`."""

from __future__ import annotations

import argparse
import contextlib

from kf_fusion.io import atomic, bag_writer, tables
from kf_fusion.io.parameter_file import format_parameters
from kf_fusion.simulation.drive import simulate_drive
from kf_fusion.simulation.spacecraft import simulate_spacecraft


def run(arguments: argparse.Namespace) -> int:
    options = {"duration": arguments.duration} if arguments.duration else {}
    scenario = simulate_drive if arguments.scenario == "drive" else simulate_spacecraft
    simulation, folder = scenario(seed=arguments.seed, **options), arguments.output
    with contextlib.ExitStack() as stack:
        bag = stack.enter_context(atomic.replacing(folder / "bag", folder=True))
        truth, parameters = (
            stack.enter_context(atomic.replacing(folder / name))
            for name in ("truth.csv", "parameters.yaml")
        )
        with bag_writer.open_bag(bag) as write:
            bag_writer.write_samples(write, simulation.samples)
        tables.write_truth(truth, simulation)
        parameters.write_text(format_parameters(simulation.parameters, "The simulated sensors."))
    print(f"wrote bag, truth.csv and parameters.yaml in {folder}")
    return 0
