"""Stamps that are unusable or on another clock, as their arrivals and the motion show."""

from __future__ import annotations

import dataclasses
import statistics
from collections.abc import Iterator, Sequence

from kf_fusion.analysis.evidence import Evidence
from kf_fusion.analysis.findings import Cure, Suspect
from kf_fusion.calibration.estimate import Estimate
from kf_fusion.fusion import status
from kf_fusion.fusion.inputs import IMU_HEADING, Input
from kf_fusion.fusion.messages import Problem, Severity
from kf_fusion.parameters import DEFINITIONS
from kf_fusion.sources.registry import Role

_UNUSABLE = ("zero_stamp", "duplicate", "out_of_order", "bad_stamp")
_EARLY = ("ahead", "clock_offset")
_APART = ("too_late", *_EARLY)
_MANY = 0.3  # of an input's samples
_LATENCY = 0.2  # s; a stream that is recorded within this of its stamps has the recorder's clock
_HEADROOM = 0.5  # s that max_delay leaves above the typical delay
# s; smaller offsets cost little. The Kalman filters estimate a velocity's lag by themselves.
_HARMFUL = {Role.GNSS: 0.08, Role.ODOMETRY: 0.05, Role.GNSS_VELOCITY: 0.25, Role.MAG: 0.25}
_HARMFUL_OTHERWISE = 0.15  # s
_VAGUE = 0.03  # s; the σ beyond which a receiver's two topics are better taken to be equally late
_FEWEST_BUNCHES = 3
_BUNCHED = 20.0  # times closer together than they arrived; no driver's jitter does that to stamps


def unusable_stamps(run: Evidence) -> Iterator[Suspect]:
    counts = status.inputs(run.core)
    for each in run.streams if not run.parameters["use_receive_time"] else ():
        if run.streams[each].bunching > _BUNCHED and run.streams[each].gaps >= _FEWEST_BUNCHES:
            cause = (
                "the stamps come in bunches though the samples arrive steadily, as when "
                "milliseconds or microseconds are written in the place of nanoseconds"
            )
            cures, advice = [{"use_receive_time": True}], "mend the driver's stamps"
            yield Suspect(
                each.label,
                "bunched_stamps",
                Severity.ERROR,
                cause,
                cures,
                advice,
                ["gap", "bad_twist"],
            )
        lost = {name: counts[each].rejected.get(name, 0) for name in _UNUSABLE}
        if sum(lost.values()) > _MANY * counts[each].received > 1:
            name, share = (
                max(lost, key=lost.__getitem__),
                sum(lost.values()) / counts[each].received,
            )
            severity = Severity.ERROR if share > 0.9 else Severity.WARNING
            cause = f"{share:.0%} of the samples are dropped for their stamps"
            # Samples that merely repeat are best dropped, so nearly all must be lost.
            if name != "duplicate" or share > 0.6:
                advice = "look for two publishers, or mend the driver's stamps"
                yield Suspect(
                    each.label,
                    name,
                    severity,
                    cause,
                    [{"use_receive_time": True}],
                    advice,
                    _UNUSABLE,
                )


def _delays(run: Evidence, cure: Cure) -> dict[Input, float]:
    """Return how long after its corrected stamps each input was recorded."""
    given = {**run.parameters, **cure}
    return {each: s.delay - given[f"{each.label}.time_offset"] for each, s in run.streams.items()}


def _with_room(run: Evidence, cure: Cure, inputs: Sequence[Input]) -> Cure:
    """Add the `max_delay` without which some inputs would be too late, once they are cured."""
    delays = _delays(run, cure)
    needed = max(delays[each] for each in inputs) - delays[run.imu] + _HEADROOM
    if 0.9 * run.parameters["max_delay"] + _HEADROOM < needed <= DEFINITIONS["max_delay"].high:
        return {**cure, "max_delay": round(needed, 1)}
    return cure


def other_clocks(run: Evidence) -> Iterator[Suspect]:
    """Suspect inputs whose stamps are far from the IMU's when they arrive, or else the IMU."""
    if run.imu not in run.streams:
        return
    delays, counts = _delays(run, {}), status.inputs(run.core)
    own = delays.pop(run.imu)
    leading = {p.role for p in run.engine.problems() if p.name == "clock_offset"}
    apart = [
        each
        for each, delay in delays.items()
        if run.streams[each].rate
        and (
            abs(delay - own) > run.parameters["max_delay"]
            or (own < -_LATENCY / 2 and 0 <= delay < _LATENCY)  # the IMU is stamped in the future
            or (each.label in leading and own - delay > _LATENCY / 2)
        )
    ]
    if not apart:
        return
    theirs = statistics.median(delays[each] for each in apart)
    together = [each for each in apart if abs(delays[each] - theirs) < _LATENCY] or apart[:1]
    # The clock that is wrong is the one further from the recorder's.
    if abs(own) > abs(theirs) and (len(apart) == len(delays) or abs(theirs) < _HEADROOM):
        soonest = min(delays[each] for each in together)
        moved = [run.imu, *(each for each in delays if each not in apart)]
        error = own - (0.0 if 0 <= soonest < _LATENCY else soonest)
    else:
        moved, error = together, min(delays[each] for each in together) - own
    names = list(map(_name, moved))
    cures: list[Cure] = [{name: round(run.parameters[name] + error, 2) for name in names}]
    other = "the other inputs'" if run.imu in moved else "the IMU's"
    cause = f"its stamps are {abs(error):.2f} s {'behind' if error > 0 else 'ahead of'} {other}"
    if run.imu not in moved and (patient := _with_room(run, {}, moved)):
        cures.append(patient)  # the stamps may be right, and the samples slow to come
    is_lost = any(2 * counts[each].fused < counts[each].received for each in apart)
    severity = Severity.ERROR if is_lost else Severity.WARNING
    advice = "put the drivers on one clock"
    yield Suspect(moved[0].label, "time_offset", severity, cause, cures, advice, _APART)


def in_hindsight(run: Evidence, problem: Problem) -> Problem:
    """Take back the filter's advice of an offset, if the whole recording shows one clock.

    The filter judges each sample as it comes, so it cannot tell the first one after a pause from
    one that is stamped by another clock.
    """
    delays = _delays(run, {})
    each = next((each for each in delays if each.label == problem.role), run.imu)
    keeper = run.core.inputs[run.core.sequencer.admission.clock.keeper]
    if problem.name not in _EARLY or each in (run.imu, keeper) or keeper not in delays:
        return problem
    is_rare = problem.count < _MANY * status.inputs(run.core)[each].received
    if abs(delays[each] - delays[keeper]) > _LATENCY or not is_rare:
        return problem
    pause, severity = run.streams[keeper].longest_gap, problem.severity
    text = "some stamps were ahead of the rest; an offset is no cure, so check the driver's stamps"
    if pause > run.parameters["max_delay"]:
        severity = Severity.NOTE
        text = (
            f"samples came early around a pause of {pause:.0f} s in the {keeper.label} input; "
            "the clocks agree, so no offset is needed"
        )
    return dataclasses.replace(problem, severity=severity, message=text)


def _name(each: Input) -> str:
    return f"{each.label}.time_offset"


def offsets(run: Evidence) -> dict[Input, Estimate]:
    """Return each input's `time_offset`, as the motion shows it."""
    if run.imu not in run.streams:
        return {}
    timed = (e for e in run.streams if e != run.imu and e.role not in (Role.PRESSURE, Role.RANGE))
    return {each: run.survey.offset(each) for each in timed if each.label != IMU_HEADING}


def _shift(offset: Estimate) -> float:
    return float(offset.value[0] - offset.assumed[0])


def _is_harmful(offset: Estimate) -> bool:
    harmful = _HARMFUL.get(offset.each.role, _HARMFUL_OTHERWISE)
    if offset.each.role == Role.GNSS and _shift(offset) > 0:  # no fix is stamped before it is true
        harmful = max(harmful, _HARMFUL_OTHERWISE)
    return bool(offset.differs[0]) and abs(_shift(offset)) > harmful


def late_stamps(run: Evidence) -> Iterator[Suspect]:
    """Suspect stamps that the motion contradicts. A receiver's fixes and velocities go together."""
    found = offsets(run).values()
    receiver = [offset for offset in found if offset.each.label in ("gnss", "gnss_velocity")]
    others = ([offset] for offset in found if offset.each.label not in ("gnss", "gnss_velocity"))
    for group in (receiver, *others):
        if not (harmful := [offset for offset in group if _is_harmful(offset)]):
            continue
        surest, cure = _shift(min(harmful, key=lambda offset: offset.stddev[0])), {}
        for offset in group:
            stddev = offset.stddev[0]
            apart, alone = abs(_shift(offset) - surest), abs(_shift(offset))
            alike = stddev > _VAGUE and apart < 3 * stddev and apart < alone + 2 * stddev
            if alike or offset.differs[0]:
                shift = surest if alike else _shift(offset)
                cure[offset.name] = round(float(offset.assumed[0]) + shift, 2) + 0.0
        yield Suspect(
            group[0].each.label,
            "time_offset",
            Severity.WARNING,
            f"the motion shows the stamps to be {'late' if surest < 0 else 'early'}",
            [_with_room(run, cure, [offset.each for offset in group])],
            explains=["late_stamps", "clock_offset"],
        )
