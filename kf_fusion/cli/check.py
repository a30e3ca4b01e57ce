"""`kf_fusion check`."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Mapping

import numpy as np

from kf_fusion import rotations
from kf_fusion.analysis.check import Check
from kf_fusion.cli import common
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.messages import Severity
from kf_fusion.io import discovery
from kf_fusion.io.bag import Bag


def _inputs(check: Check, topics: Mapping[Input, str]) -> Iterator[str]:
    mountings = check.core.mountings
    for role, s in check.streams.items():
        gaps = f"{s.gaps} gaps, the longest {s.longest_gap:.2f} s" if s.gaps else "no gaps"
        yield (
            f"  {role.label:13} {topics[role]}: {s.rate:.1f} Hz, {gaps}, "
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
                f"  {'':13} frame {mountings.frames[role] or '(none)'}; "
                f"mounting in {mountings.base}: {pose}"
            )
    for receiver, offset in check.offsets.items():
        found = (
            f"{offset.seconds:+.3f} ± {offset.stddev:.3f} s"
            if offset
            else "too little motion to tell"
        )
        yield f"  time offset of {receiver.label} from the IMU: {found}"


def run(arguments: argparse.Namespace) -> int:
    parameters = common.given_parameters(arguments)
    with Bag(arguments.bag) as bag:
        listed = [
            f"  {name}: {info.messages} × {info.type}" for name, info in sorted(bag.topics.items())
        ]
        print(common.printable("\n".join(["topics:", *listed])), flush=True)
        topics = discovery.find_topics(bag, dict(arguments.topic), parameters)
        discovery.require_clock(bag, topics)
        check = Check(bag, topics, parameters, common.announce)
    findings = check.findings()
    lines = [
        f"  {finding.severity.name.lower()}: {finding}"
        + (f" ({finding.count} times)" if finding.count > 1 else "")
        for finding in findings
    ]
    lines += [f"  warning: {note}" for note in bag.notes]
    print(
        common.printable(
            "\n".join(["inputs:", *_inputs(check, topics), "findings:", *(lines or ["  none"])])
        )
    )
    if stops := [finding for finding in findings if finding.severity == Severity.ERROR]:
        common.announce(common.printable(f"this would stop fusion: {stops[0]}"))
        return 1
    print("This recording can be fused.")
    return 0
