"""`kf_fusion calibrate robot`."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Collection

from kf_fusion.analysis.check import Check
from kf_fusion.calibration import account, robot
from kf_fusion.calibration.validation import HELD_OUT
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


def _results(check: Check, found: robot.Calibration) -> list[str]:
    def measured(names: Collection[str]) -> list[str]:
        return list(account.values(check.first, [e for e in found.estimates if e.name in names]))

    shown = {e.name for e in found.estimates if e.shown.any()}
    cures = [f"{n}: {v}, as `check` advises" for n, v in found.changes.items() if n not in shown]
    held_out = f"the {HELD_OUT:.0%} of the recording that was not fitted"
    return [
        *section(
            "changed, with one σ; a component that has a ?, or is within 2σ, stays as it was",
            [*measured(found.changes), *cures] or ["nothing"],
        ),
        *section("confirmed as it was", measured(found.confirmed)),
        *section(
            f"left as it was, since the value found did not clearly help on {held_out}",
            measured(shown - {*found.changes, *found.confirmed}),
        ),
        *section(
            "for the URDF, in the place of the mounting parameters",
            list(account.joints(check.first, found.changes)),
        ),
        *section(f"innovations on {held_out}", list(account.gains(found))),
    ]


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
    # A note may be no fault: a base frame can really lie on its side.
    check = Check(items, topics, engine, given, least=Severity.WARNING)
    _require_sound(check)
    faulty = {s.role: s.finding(s.advice) for s in check.uncured if s.severity > Severity.NOTE}
    found = robot.calibrate(check.last, check.last.samples, engine, given, faulty)
    advice = account.advice(check.last, found.estimates, found.changes)
    unseen = section("not shown", [*advice, *map(str, faulty.values())])
    if not found.changes and not any(e.shown.any() for e in found.estimates):
        print(common.printable("\n".join(unseen)))
        raise InputError("the motion showed nothing, so nothing is written; see what to record")
    lines = [*_results(check, found), *unseen, *(f"warning: {note}" for note in bag.notes)]
    # A confirmed parameter is repeated as given, but a transform is not copied: it would be frozen.
    values = {name: given[name] for name in found.confirmed if given[name] is not None}
    values |= found.changes
    if not values:  # a parameter file has to set something
        values = {"imu.time_offset": given["imu.time_offset"]}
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
