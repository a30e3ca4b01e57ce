"""`kf_fusion check`."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from kf_fusion import rotations
from kf_fusion.analysis import clock_faults, scoring, verdict
from kf_fusion.analysis.check import Check
from kf_fusion.analysis.comparison import Comparison
from kf_fusion.cli import common
from kf_fusion.fusion.engine import Engine
from kf_fusion.fusion.messages import Severity
from kf_fusion.inertial import sample
from kf_fusion.io import atomic, discovery, recording
from kf_fusion.io.parameter_file import format_parameters
from kf_fusion.io.recording import Run
from kf_fusion.jit import compiler
from kf_fusion.parameters import resolve
from kf_fusion.sources.registry import Role

_NO_GRAVITY = 0.5  # m/s²


def _inputs(check: Check) -> Iterator[str]:
    mountings = check.first.core.mountings
    for role, s in check.first.streams.items():
        count = "1 gap of" if s.gaps == 1 else f"{s.gaps} gaps, the longest"
        gaps = f"{count} {s.longest_gap:.2f} s" if s.gaps else "no gaps"
        yield (
            f"{role.label:13} {check.first.topics[role]}: {s.rate:.1f} Hz, {gaps}, "
            f"recorded {s.delay:.3f} s after its stamps"
        )
        if role in mountings.frames:
            translation, rotation = mountings.of(role)
            xyz, rpy = (np.round(v, 3) + 0.0 for v in (translation, rotations.to_euler(rotation)))
            pose = (
                "unknown"
                if mountings.is_guessed(role)
                else f"xyz {xyz.tolist()}, rpy {rpy.tolist()}"
            )
            yield (
                f"{'':13} frame {mountings.frames[role] or '(none)'}; "
                f"mounting in {mountings.base}: {pose}"
            )
    cured = ", once that is cured" if "imu.time_offset" in check.cures else ""
    for each, offset in clock_faults.offsets(check.last).items():
        found = f"{offset.value[0]:+.3f} ± {offset.stddev[0]:.3f} s"
        if not offset.stddev[0] < offset.kind.rough:
            found = "too little motion to tell"
        yield f"time offset of {each.label} from the IMU{cured}: {found}"


def filter_for(items: Sequence[Any]) -> str:
    """Choose the MEKF where there is a star tracker and no gravity, and else the ESKF."""
    runs = [item.samples for item in items if isinstance(item, Run)]
    if not any((run.roles == Role.ATTITUDE).any() for run in runs):
        return "eskf"
    force = np.vstack([run.values[run.roles == Role.IMU, sample.ACCELEROMETER] for run in runs])
    return "mekf" if 2 * np.sum(np.abs(force).max(axis=1) > _NO_GRAVITY) < len(force) else "eskf"


def section(title: str, lines: Sequence[str]) -> list[str]:
    return [f"{title}:", *(f"  {line}" for line in lines)] if lines else []


def _found_elsewhere(check: Check, parameters: Mapping[str, Any]) -> dict[str, str]:
    """Return the topics that a node would miss, since its parameters give them other names."""
    found = {f"{each.label}.topic": topic for each, topic in check.first.topics.items()}
    return {
        name: topic
        for name, topic in found.items()
        if topic.lstrip("/") != (parameters[name] or "").lstrip("/")
    }


def _write(arguments: argparse.Namespace, given: Mapping[str, Any], check: Check) -> str:
    """Write the cures over what was given, so that the one file repeats the last run."""
    topics = _found_elsewhere(check, resolve(given))
    topics |= {f"{label}.topic": topic for label, topic in arguments.topic}
    values = {n: v for n, v in {**given, **topics, **check.cures}.items() if v is not None}
    cures = ", ".join(check.cures) or "none"
    comment = f"Written by kf_fusion check, with the cures that helped: {cures}."
    common.write_text(
        arguments.output, format_parameters(values or {"platform": "generic"}, comment)
    )
    return f"wrote {arguments.output}, with the cures that helped: {cures}"


def run(arguments: argparse.Namespace) -> int:
    name, choices = arguments.filter or "eskf", dict(arguments.topic)
    if arguments.output:
        atomic.refuse_to_overwrite(
            arguments.output, [arguments.bag, arguments.truth, *arguments.params]
        )
        atomic.require_replaceable(arguments.output)
    with common.open_recording(arguments.bag) as bag:
        given = common.given_values(arguments, bag, name)
        parameters = resolve(given)
        listed = [f"{t}: {info.messages} × {info.type}" for t, info in sorted(bag.topics.items())]
        opening = [*common.log_lines(bag), *section("topics", listed)]
        print(common.printable("\n".join(opening)), flush=True)
        by_arrival = parameters["use_receive_time"]
        truth = arguments.truth and scoring.read_truth(bag, arguments.truth, by_arrival)
        topics = scoring.find_inputs(bag, choices, parameters, name, truth)
        discovery.require_clock(bag, topics, name)
        unused = scoring.not_about(discovery.unused(bag, topics, choices, parameters, name), truth)
        items = list(recording.read(bag, topics))
    name = arguments.filter or filter_for(items)
    engine = functools.partial(Engine, name, announce=common.announce)
    comparison = Comparison(truth) if truth else None
    with compiler.if_it_pays(sum(len(item.samples) for item in items if isinstance(item, Run))):
        check = Check(items, topics, engine, parameters, comparison)
    errors = comparison.errors(check.first.core) if comparison else None
    judged = verdict.judge(check.first, check.findings, check.suspects, errors, bag.notes, unused)
    found = [*map(common.finding_line, check.findings), *(f"warning: {n}" for n in bag.notes)]
    lines = [
        *section("inputs", list(_inputs(check))),
        *section("unused", unused),
        *section("reference", common.error_lines(errors)),
        *section("findings", found or ["none"]),
        *judged.lines(),
    ]
    if arguments.output:
        lines.append(_write(arguments, given, check))
    elif check.cures:
        lines.append("--output PARAMS.yaml writes down the cures that are marked as tried.")
    print(common.printable("\n".join(lines)))
    if stops := [finding for finding in check.findings if finding.severity == Severity.ERROR]:
        common.announce(common.printable(f"this would stop fusion: {stops[0]}"))
        return 1
    return 0
