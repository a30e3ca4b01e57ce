"""The arguments of every subcommand, and how errors reach the user."""

from __future__ import annotations

import argparse
import importlib
import math
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from kf_fusion import __version__, packages
from kf_fusion.errors import InputError
from kf_fusion.interface import FILTERS
from kf_fusion.io import flight_logs, presets

_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return float(text)


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text} is not a whole number from 0 up")
    return int(text)


def _topic(text: str) -> tuple[str, str]:
    role, separator, topic = text.partition("=")
    if not separator:
        raise argparse.ArgumentTypeError("needs NAME=TOPIC, such as gnss=/fix")
    return role, topic


def _add_bag(parser: argparse.ArgumentParser, parameters: bool = True) -> None:
    add = parser.add_argument
    add("bag", type=Path, metavar="BAG", help="a ROS 2 or ROS 1 bag, or a PX4 or ArduPilot log")
    add(
        "--topic",
        type=_topic,
        action="append",
        default=[],
        metavar="NAME=TOPIC",
        help="the topic for an input, such as imu, gnss or wheel; empty leaves it out",
    )
    if parameters:
        add(
            "--params",
            type=Path,
            action="append",
            default=[],
            metavar="FILE",
            help="a node's YAML, or a preset's name; later ones win",
        )
        add(
            "-p",
            dest="assignments",
            action="append",
            default=[],
            metavar="NAME:=VALUE",
            help="set one parameter",
        )


def _add_truth(parser: argparse.ArgumentParser) -> None:
    purpose = "a reference (CSV, TUM, EuRoC, RTKLIB, or a topic of the bag), to give errors against"
    parser.add_argument("--truth", type=Path, metavar="FILE|TOPIC", help=purpose)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="kf_fusion", description="Sensor fusion on recordings, with no ROS.")
    parser.add_argument("--version", action="version", version=f"kf_fusion {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".")

    replay = command("replay", "run a filter over a bag, with no ROS")
    _add_bag(replay)
    add = replay.add_argument
    add(
        "--filter",
        choices=FILTERS,
        action="append",
        help="eskf by default; a report compares several",
    )
    add(
        "--output",
        type=Path,
        action="append",
        required=True,
        metavar="OUT",
        help=".csv, .tum, .html, or a bag with no ending; may be repeated",
    )
    add("--smooth", action="store_true", help="use later samples too (eskf and mekf)")
    _add_truth(replay)
    add(
        "--compare",
        action="append",
        default=[],
        metavar="TOPIC",
        help="a recorded estimate, or a log's `autopilot`, to draw and score beside ours; "
        "may be repeated",
    )

    play = command("play", "publish a bag's sensors to running nodes; this needs ROS")
    _add_bag(play)
    play.add_argument(
        "--filter", choices=FILTERS, default="eskf", help="whose block of --params to read"
    )
    play.add_argument("--rate", type=_positive, default=1.0, metavar="R", help="times real time")
    play.add_argument("--clock", action="store_true", help="publish /clock")
    play.add_argument(
        "--wait",
        type=_positive,
        default=10.0,
        metavar="SECONDS",
        help="for a subscriber, before playing",
    )

    simulate = command("simulate", "make a bag with truth")
    add = simulate.add_argument
    add(
        "scenario",
        choices=("drive", "indoor", "spacecraft"),
        help="a car with GNSS, a wheeled robot with a localiser, or a star tracker",
    )
    add(
        "--output",
        type=Path,
        required=True,
        metavar="DIR",
        help="gets bag, truth.csv and parameters.yaml",
    )
    add("--seed", type=_seed, default=0, help="of the noise")
    add("--duration", type=_positive, metavar="SECONDS", help="of the recording")

    check = command("check", "say what is wrong with a recording, and try the cures")
    _add_bag(check)
    add = check.add_argument
    add("--filter", choices=FILTERS, help="eskf by default, or mekf for a spacecraft")
    add("--output", type=Path, metavar="PARAMS.yaml", help="gets the cures that helped")
    _add_truth(check)

    add = command("migrate", "turn robot_localization's parameter files into ours").add_argument
    add("files", type=Path, nargs="+", metavar="ROBOT_LOCALIZATION.yaml")
    add("--output", type=Path, required=True, metavar="PARAMS.yaml")

    calibrate = command("calibrate", "find a robot's or a sensor's parameters from a recording")
    calibrate.add_argument(
        "sensor",
        choices=("robot", "imu", "mag"),
        help="robot: mountings, time offsets and scales, from a drive; "
        "imu: noise figures, from rest; mag: hard and soft iron, from turning",
    )
    _add_bag(calibrate)
    calibrate.add_argument(
        "--output",
        type=Path,
        required=True,
        metavar="PARAMS.yaml",
        help="for imu and mag, a plot goes beside it",
    )
    command("compile", "fill the cache of machine code, as an installer would").add_argument(
        "--filter", choices=FILTERS, action="append", help="all by default; may be repeated"
    )
    return parser


def _needs(arguments: argparse.Namespace) -> list[str]:
    """Return the modules that a command will import, so that all that lack are named at once."""
    reading, plotting = ["rosbags.rosbag2", "lz4.frame", "zstandard", "tqdm"], ["matplotlib.figure"]
    if "bag" in arguments and (log := flight_logs.format_of(arguments.bag)):
        reading.append(log.needs)
    if arguments.command == "replay":
        reports = any(path.suffix.lower() == ".html" for path in arguments.output)
        return reading + (["plotly.offline"] if reports else [])
    if arguments.command == "calibrate":
        return [*reading, *([] if arguments.sensor == "robot" else plotting), "scipy.optimize"]
    return {
        "check": reading,
        "compile": [],
        "migrate": ["tqdm"],
        "play": [*reading, "rclpy"],
        "simulate": ["rosbags.rosbag2"],
    }[arguments.command]


def _find_inputs(arguments: argparse.Namespace) -> None:
    """Turn presets' names into paths, and say what to do with a path that is no bag."""
    if "params" in arguments:
        arguments.params = [presets.locate(name) for name in arguments.params]
    if "bag" in arguments and arguments.bag.is_file():
        from kf_fusion.io.bag import is_part_of_a_bag

        if not is_part_of_a_bag(arguments.bag):
            raise InputError(
                f"{arguments.bag} is not a bag or a flight log: it has no MCAP, sqlite3, ROS 1, "
                "ULog or binary DataFlash data; to fuse a CSV, read it into arrays and use the "
                "Python API "
                "(kf_fusion.Samples and kf_fusion.fuse, in docs/python.md)"
            )
    if "bag" in arguments and (arguments.bag / "bag" / "metadata.yaml").is_file():
        from kf_fusion.io.bag import is_part_of_a_bag

        if not any(is_part_of_a_bag(path) for path in arguments.bag.iterdir() if path.is_file()):
            raise InputError(f"{arguments.bag} is not a bag, but {arguments.bag / 'bag'} is one")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    split = (
        words.index("--ros-args") if "--ros-args" in words and words[0] == "play" else len(words)
    )
    arguments = _parser().parse_args(words[:split])
    arguments.ros_arguments = words[split:]
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # threads only slow matrices this small
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so as to tidy up
    try:
        packages.require(arguments.command, [*packages.ENGINE, *_needs(arguments)])
        _find_inputs(arguments)
        return int(importlib.import_module(f"kf_fusion.cli.{arguments.command}").run(arguments))
    except (InputError, OSError, ModuleNotFoundError) as error:
        line = "".join(c if c.isprintable() else " " for c in str(error))  # it may quote a bag
        print(f"kf_fusion: {line}", file=sys.stderr)
    except KeyboardInterrupt:
        print("kf_fusion: interrupted; no output was replaced", file=sys.stderr)
        return _INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 1
