"""`kf_fusion calibrate robot`."""

from __future__ import annotations

import argparse
import functools

from kf_fusion.analysis.check import Check
from kf_fusion.calibration import account, robot
from kf_fusion.cli import common
from kf_fusion.cli.check import filter_for, section
from kf_fusion.errors import InputError
from kf_fusion.fusion.engine import Engine
from kf_fusion.fusion.inputs import roles_of
from kf_fusion.fusion.messages import Severity
from kf_fusion.io import atomic, discovery, recording
from kf_fusion.io.parameter_file import format_parameters


def _require_sound(check: Check) -> None:
    """Refuse a recording with a fault that no parameter cures, and that all else depends on."""
    names = {
        (s.role, s.name) for s in check.uncured if s.role == "imu" and s.severity > Severity.NOTE
    }
    cured = {(s.role, s.name) for s in check.suspects} - {(s.role, s.name) for s in check.uncured}
    for p in check.findings:
        if (p.role, p.name) in names or (
            p.severity == Severity.ERROR and (p.role, p.name) not in cured
        ):
            raise InputError(f"this has to be mended before the robot can be calibrated: {p}")


def run(arguments: argparse.Namespace) -> int:
    atomic.refuse_to_overwrite(arguments.output, [arguments.bag, *arguments.params])
    atomic.require_replaceable(arguments.output)
    with common.open_recording(arguments.bag) as bag:
        given = common.given_parameters(arguments, bag)
        topics = discovery.find_topics(bag, dict(arguments.topic), given, roles_of("eskf"))
        discovery.require_clock(bag, topics)
        if len(topics) < 2:
            raise InputError(
                f"calibration compares sensors, and only {', '.join(topics.values())} is in use; "
                "`kf_fusion check` lists the topics that --topic could add"
            )
        items = list(recording.read(bag, topics))
    engine = functools.partial(Engine, filter_for(items), announce=common.announce)
    check = Check(items, topics, engine, given)
    _require_sound(check)
    faulty = {s.role: s.finding(s.advice) for s in check.uncured if s.severity > Severity.NOTE}
    found = robot.calibrate(check.last, check.last.samples, engine, given, faulty)
    advice = [*account.advice(check.last, found.estimates), *map(str, faulty.values())]
    cures = {name: value for name, value in check.cures.items() if name not in found.dropped}
    measured = robot.parameters_of(found.estimates)
    gains = section(
        f"innovations on the {robot.HELD_OUT:.0%} of the recording that was not fitted",
        list(account.gains(found)) or ["there are too few to compare"],
    )
    if not (values := cures | measured):
        print(common.printable("\n".join([*section("not shown", advice), *gains])))
        raise InputError("the motion showed nothing, so nothing is written; see what to record")
    shown = list(account.values(check.first, found.estimates))
    shown += [f"{n}: {v}, as `check` advises" for n, v in cures.items() if n not in measured]
    lines = [
        *section(
            "found, with one σ; what has a ?, or is within 2σ of what it was, stays as it was",
            shown,
        ),
        *section(
            "for the URDF, in the place of the mounting parameters",
            list(account.joints(check.last, values)),
        ),
        *section("not shown", advice),
        *gains,
        *(f"warning: {note}" for note in bag.notes),
    ]
    if extras := given["extra_inputs"]:  # the file could not be loaded without them
        values = {
            "extra_inputs": extras,
            **{f"{n}.role": given[f"{n}.role"] for n in extras},
            **values,
        }
    text = common.printable("\n".join(lines))
    comment = (
        f"From `kf_fusion calibrate robot`. Load it after the robot's other parameters.\n{text}"
    )
    common.write_text(arguments.output, format_parameters(values, comment))
    print(f"{text}\nwrote {common.printable(str(arguments.output))}")
    return 0
