"""Stamps that are unusable or on another clock, as their arrivals and the motion show."""

from __future__ import annotations

import functools
import statistics
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kf_fusion import geodesy
from kf_fusion.analysis import time_offset
from kf_fusion.analysis.evidence import Evidence
from kf_fusion.analysis.findings import Cure, Suspect
from kf_fusion.analysis.time_offset import Offset
from kf_fusion.fusion import status
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.messages import Severity
from kf_fusion.inertial.settings import sensor_of
from kf_fusion.parameters import DEFINITIONS
from kf_fusion.sources.registry import Role

_UNUSABLE = ("zero_stamp", "duplicate", "out_of_order", "bad_stamp")
_APART = ("too_late", "ahead", "clock_offset")
_MANY = 0.3  # of an input's samples
_LATENCY = 0.2  # s; a stream that is recorded within this of its stamps has the recorder's clock
_HEADROOM = 0.5  # s that max_delay leaves above the typical delay
# s; smaller offsets cost little. The Kalman filters estimate a velocity's lag by themselves.
_HARMFUL = {Role.GNSS: 0.08, Role.GNSS_VELOCITY: 0.25, Role.POSE: 0.15}
_SIGNIFICANT = 4.0  # σ
_SETTLED, _SLIGHT = 0.02, 0.04  # s


def unusable_stamps(run: Evidence) -> Iterator[Suspect]:
    counts = status.inputs(run.core)
    for each in run.streams if not run.parameters["use_receive_time"] else ():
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
    apart = [
        each
        for each, delay in delays.items()
        if run.streams[each].rate
        and (
            abs(delay - own) > run.parameters["max_delay"]
            or (own < -_LATENCY / 2 and 0 <= delay < _LATENCY)  # the IMU is stamped in the future
            or any(p.role == each.label and p.name == "clock_offset" for p in run.engine.problems())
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


def _offset(run: Evidence, each: Input) -> Offset | None:
    quantity = "vector" if each.role == Role.GNSS_VELOCITY else "position"
    times, measured = run.readings(each, f"{quantity}.x", f"{quantity}.y")
    motion = run.motion
    if not len(times) or len(motion) < 2 or (np.diff(motion[:, 0]) <= 0).any():
        return None
    if each.role == Role.GNSS:
        places = np.column_stack([measured, 0 * times])
        measured = geodesy.geodetic_to_enu(places, places[0])[:, :2]
    found = time_offset.estimate(
        motion[:, 0], motion[:, 1:], times, measured, quantity == "position"
    )
    return found and Offset(
        found.seconds + run.parameters[f"{each.label}.time_offset"], found.stddev
    )


@functools.lru_cache(maxsize=2)
def offsets(run: Evidence) -> dict[Input, Offset | None]:
    """Return the `time_offset` that the motion shows, for each input that it can show it for."""
    if run.imu not in run.streams:
        return {}
    return {each: _offset(run, each) for each in run.streams if each.role in _HARMFUL}


def _name(each: Input) -> str:
    return f"{each.label}.time_offset"


def _lacking(run: Evidence, each: Input) -> Offset | None:
    """Return what an input's `time_offset` lacks, by hindsight or else as the filter learnt it."""
    if found := offsets(run)[each]:
        return Offset(found.seconds - run.parameters[_name(each)], found.stddev)
    if any((p.role, p.name) == (each.label, "late_stamps") for p in run.engine.problems()):
        return Offset(-float(sensor_of(run.core.settings.inputs, int(each)).delay), 0.0)
    return None


def _shifted(run: Evidence, shifts: Mapping[Input, float], given: Cure) -> Cure:
    """Return the offsets after some shifts. One that is then about as it was given stays so."""
    cure = {}
    for each, shift in shifts.items():
        offset = round(float(run.parameters[_name(each)] + shift), 2)
        is_same = abs(offset - given[_name(each)]) < _SLIGHT
        cure[_name(each)] = given[_name(each)] if is_same else offset
    return _with_room(run, cure, list(shifts))


def _own_shifts(run: Evidence, group: Sequence[Input]) -> dict[Input, float]:
    """Return each input's shift. One that shows none goes with the group's first."""
    first = _lacking(run, group[0]) or Offset(0.0, 0.0)
    return {each: (_lacking(run, each) or first).seconds for each in group}


def _refined(group: Sequence[Input], given: Cure, run: Evidence) -> Cure | None:
    """Estimate again from a run with the cure, since a wrong offset bends the attitude."""
    cure = _shifted(run, _own_shifts(run, group), given)
    return cure if any(abs(v - run.parameters[n]) > _SETTLED for n, v in cure.items()) else None


def late_stamps(run: Evidence) -> Iterator[Suspect]:
    """Suspect stamps that the motion contradicts. A receiver's fixes and velocities go together."""
    receiver = [each for each in offsets(run) if each.label in ("gnss", "gnss_velocity")]
    for group in (receiver, *([each] for each in offsets(run) if each not in receiver)):
        harmful = {
            each: found.seconds
            for each in group
            if (found := _lacking(run, each))
            and abs(found.seconds) > max(_HARMFUL[each.role], _SIGNIFICANT * found.stddev)
        }
        if not harmful:
            continue
        shifts = [_own_shifts(run, group)]
        if not offsets(run)[group[0]] and group[-1] in harmful:
            # Noisy fixes hide their offset. It is likely to be that of the velocities.
            shifts.insert(0, dict.fromkeys(group, harmful[group[-1]]))
        cures = [_shifted(run, each, run.parameters) for each in shifts]
        cause = (
            f"the motion shows the stamps to be {'late' if sum(harmful.values()) < 0 else 'early'}"
        )
        yield Suspect(
            group[0].label,
            "time_offset",
            Severity.WARNING,
            cause,
            [cure for i, cure in enumerate(cures) if cure not in cures[:i]],
            explains=["late_stamps", "clock_offset"],
            refine=functools.partial(_refined, group, run.parameters),
        )
