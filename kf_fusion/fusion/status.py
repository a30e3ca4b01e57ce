"""A filter's health in words and numbers, for the log, `/diagnostics` and the replay summary."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from kf_fusion.faults import evidence
from kf_fusion.faults.jump import Change, Jump
from kf_fusion.filters import protocol
from kf_fusion.filters.bank.copies import Bank, leader
from kf_fusion.fusion import flat_map, messages
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.inputs import Input, gives_position, roles_of
from kf_fusion.fusion.messages import Problem, Severity
from kf_fusion.fusion.mounting import Transform
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.vector import norm, sub
from kf_fusion.inertial import disagreement
from kf_fusion.inertial.health import Event
from kf_fusion.inertial.observed import Quantity
from kf_fusion.sources.registry import JUMPS, Role

_TRANSFORM_PATIENCE = 2.0  # s of data; /tf_static may come after the first samples
_STEADY_LEAD = 0.25  # s ahead of the IMU, on average, which its own delay does not explain
_MANY = 20  # samples, before a share or an average is believed
_TOO_MANY = 0.5  # the share of outliers that is no longer bad luck
_LASTING = 1.0  # s; a shorter fault is a few outliers
_SIMULATOR_START = (
    "a few samples stamped zero are dropped, as a simulator sends before its clock runs"
)
_STANDBY = "this IMU stood by while another was in use"
_WAS_AHEAD = (
    "stamps were {size:.2f} s ahead of those of {clock}{when}, so those samples were dropped; the "
    "clocks agree again, so no offset is needed"
)
_NO_IMU = "the robot has no IMU, so the estimate rests on the other inputs"
# For each jump that blames an instrument: what shows that there is none, and the words for then.
_INERTIAL = {
    Change.VELOCITY: (Event.NO_FORCE, "the velocity changed abruptly"),
    Change.IMU_NOISE: (Event.NO_FORCE, "the velocity changed abruptly"),
    Change.MOTION: (Event.NO_FORCE, "the velocity changed abruptly"),
    Change.ACCELEROMETER_BIAS: (Event.NO_FORCE, "the acceleration changed abruptly"),
    Change.ATTITUDE: (Event.NO_RATE, "the attitude changed abruptly"),
    Change.GYROSCOPE_BIAS: (Event.NO_RATE, "the rate of turn changed abruptly"),
}
# These are counted at each sample while they hold.
_STATES = ("late_stamps", "optimistic", "disagrees", "few_beacons")
_THE_FILTERS = ("doubted", "realigned", "clock_jump", "gap", "numerical")  # kept under `imu`
# Localisers speak after about 0.25 m or 0.2 rad (AMCL), or 0.5 m or 0.5 rad (slam_toolbox).
_LOCALISERS_STEP = 0.75  # m or rad
TEXTS = {
    "no_world_transform": (
        "poses come in {frame}, and there is no transform to it from {map}, so they are taken to "
        "be in {map}; publish one, set map_frame: {frame}, or give this topic the role odometry if "
        "that frame drifts"
    ),
    "no_beacon_transform": (
        "there is no transform from {map} to {frames}, so those ranges are dropped; publish each "
        "beacon's place on /tf_static, under the frame_id of its ranges"
    ),
    "too_late": (
        "the IMU stalled for {size:.1f} s and then delivered its backlog, of which all but the "
        "last max_delay is dropped, since other inputs had carried on; check its driver and its "
        "link"
    ),
}
_OBSERVABLE = {
    "position": protocol.POSITION_KNOWN,
    "height": protocol.HEIGHT_KNOWN,
    "velocity": protocol.TRANSLATING,
    "heading": protocol.HEADING_KNOWN,
}


@dataclass(frozen=True)
class InputStatus:
    received: int
    fused: int
    rejected: dict[str, int]  # by reason
    delay: float  # s behind the IMU on arrival
    innovation_level: float
    is_imu: bool  # so that its unused samples are those of a standby

    @property
    def pending(self) -> int:
        """The samples with no fate yet: those that wait for their turn, or only began a batch."""
        return max(self.received - self.fused - sum(self.rejected.values()), 0)

    def __str__(self) -> str:
        counts = f"{self.received} received, {self.fused} used"
        reasons = dict(self.rejected)
        if self.is_imu and "unused" in reasons:
            counts += f", {reasons.pop('unused')} on standby"
        rejected = ", ".join(f"{count} {reason}" for reason, count in reasons.items())
        pending = f"; {self.pending} pending" * bool(self.pending)
        return counts + f"; rejected: {rejected}" * bool(rejected) + pending


def inputs(core: Core) -> dict[int, InputStatus]:
    counts, level = core.counts(), protocol.health(core.filter).level
    for each in core.inputs:
        if each.role == Role.IMU:  # a frozen sample still keeps time, and so has an estimate
            usable = counts[each, Event.RECEIVED] - counts[each, messages.DROPS].sum()
            counts[each, Event.FUSED] = min(counts[each, Event.FUSED], max(usable, 0))
    return {
        role: InputStatus(
            int(counts[role, Event.RECEIVED]),
            int(counts[role, Event.FUSED]),
            {e.name.lower(): int(counts[role, e]) for e in messages.DROPS if counts[role, e]},
            float(core.sequencer.admission.delays[role]),
            float(level[role]),
            role.role == Role.IMU,
        )
        for role in core.inputs
    }


def resets(core: Core) -> int:
    return int(core.counts()[:, messages.RESETS].sum())


def observable(core: Core) -> dict[str, bool]:
    return {name: bool(core.description[column]) for name, column in _OBSERVABLE.items()}


def waiting_for(core: Core) -> Role | None:
    """Return the input for want of which there is no estimate."""
    if core.sequencer.admission.clock.newest == 0:
        return Role.IMU
    return None if protocol.ready(core.filter) else Role.ATTITUDE


def imu_in_use(core: Core) -> Input:
    return core.inputs[core.sequencer.admission.clock.imu]


def locating_inputs(core: Core) -> list[Input]:
    """Return the inputs that could measure the position in map.

    Poses that have been fused and left it unknown are of a depth or an orientation alone.
    """
    fused = protocol.health(core.filter).counts[:, Event.FUSED]
    unknown = not core.description[protocol.POSITION_KNOWN]
    return [
        each
        for each in core.inputs
        if each.role in roles_of(core.name) and core.parameters.get(f"{each.label}.topic")
        if each.role in (Role.GNSS, Role.RANGE)
        or (gives_position(each, core.parameters) and not (unknown and fused[each]))
    ]


def has_own_map(core: Core) -> bool:
    """Tell whether a datum, a localiser or beacons fix map, so that its origin is not the start."""
    on_earth = core.datum is not None and Role.GNSS in roles_of(core.name)
    return on_earth or any(each.role != Role.GNSS for each in locating_inputs(core))


def odom_pose(core: Core) -> Transform:
    return Transform(core.sequencer.odom.position, core.sequencer.odom.orientation)


def may_be_quiet(core: Core, each: Input, spoke_at: Transform) -> bool:
    """Tell whether an input is a localiser, and the robot has stood since `odom_pose` was that."""
    now, facts = odom_pose(core), core.description
    moved = norm(sub(now.translation, spoke_at.translation))
    turned = norm(quaternion.between(now.rotation, spoke_at.rotation))
    would_know = facts[protocol.RELATIVE] or facts[protocol.AT_REST]
    return each.role == Role.POSE and bool(would_know) and max(moved, turned) < _LOCALISERS_STEP


def is_doubted(core: Core, index: int) -> bool:
    """Tell whether an input is held to have a fault that has not ended."""
    estimator = core.filter
    return isinstance(estimator, Bank) and evidence.is_doubted(
        leader(estimator).aiding.faults, index
    )


def has_imu(core: Core) -> bool:
    received = core.sequencer.admission.health.counts[:, Event.RECEIVED]
    return any(received[each] for each in core.inputs if each.role == Role.IMU)


def _clock(core: Core) -> str:
    keeper = core.inputs[core.sequencer.admission.clock.keeper]
    return "the IMU" if has_imu(core) or keeper.role == Role.IMU else f"the input {keeper.label}"


def _time(core: Core, seconds: float) -> str:
    return f"{seconds:.1f} s after the {'last restart' if core.past_counts.any() else 'start'}"


def _jump_of(core: Core, index: int) -> Jump:
    """Return an input's last jump, under a name that blames no instrument which the robot lacks."""
    jump, counts = JUMPS[protocol.health(core.filter).jump[index]][1], core.counts()[Role.IMU]
    if jump.change in _INERTIAL:
        lack, name = _INERTIAL[jump.change]
        is_off = lack == Event.NO_FORCE and not core.parameters["imu.use_accelerometer"]
        if is_off or not has_imu(core) or 2 * counts[lack] > counts[Event.RECEIVED]:
            return jump._replace(name=name)
    return jump


def _last_jump(core: Core, index: int, count: int) -> Problem:
    """Tell of the last jump that an input has been blamed for, as a warning if it matters."""
    health, origin = protocol.health(core.filter), core.sequencer.timeline.origin * 1e-9
    jump, began, outcome = _jump_of(core, index), health.jump_at[index], ""
    label, size = core.inputs[index].label, health.sizes[index, Event.DOUBTED]
    if not jump.lasts:  # it is mended, and one that asks for a cure has an event of its own
        matters = False
    elif is_doubted(core, index):
        outcome += "; that has not ended"
        matters = core.sequencer.timeline.now * 1e-9 - origin - began >= _LASTING
    else:
        lasted = max(health.jump_ended_at[index] - began, 0.0)
        outcome += f"; that ended after {lasted:.1f} s"
        matters = lasted >= _LASTING
    matters = matters and (index != Role.IMU or has_imu(core))  # else nothing has failed
    words = messages.jump_in_words(jump, Quantity(health.jump_quantity[index]), size)
    problem = messages.explain(
        label, Event.DOUBTED, count, size, jump=words, time=_time(core, began), outcome=outcome
    )
    return dataclasses.replace(problem, severity=Severity.WARNING) if matters else problem


def _last_disagreement(core: Core, index: int, count: int) -> Problem:
    health = protocol.health(core.filter)
    row = health.disagreed[index]
    flat, up = row[disagreement.HORIZONTAL], row[disagreement.VERTICAL]
    ways = [(flat, "from"), (abs(up), "below" if up > 0 else "above")]
    problem = messages.explain(
        core.inputs[index].label,
        Event.DISAGREES,
        count,
        0.0,
        distance=" and ".join(f"{messages.amount(size, 'm')} {way}" for size, way in ways if size),
        lasted=row[disagreement.LASTED],
        time=_time(core, row[disagreement.BEGAN]),
        outcome=", and that has not ended" * bool((health.disagreeing[index] == row).all()),
    )
    is_published = flat > 0 or not core.settings.two_d_mode
    return problem if is_published else dataclasses.replace(problem, severity=Severity.NOTE)


def _in_hindsight(core: Core, index: int, ahead: Problem, size: float) -> Problem:
    """Take back the advice of an offset once an input's stamps are no longer ahead of the clock."""
    admission, clock = core.sequencer.admission, core.sequencer.admission.clock
    lead = (admission.last_stamps[index] - max(clock.newest, clock.suspect)) * 1e-9
    if lead - clock.period > _STEADY_LEAD:
        return ahead
    paused = admission.health.counts[:, [Event.GAP, Event.CLOCK_JUMP]].any()  # which are warnings
    text = _WAS_AHEAD.format(size=size, clock=_clock(core), when=" around a pause" * bool(paused))
    severity = Severity.NOTE if paused else ahead.severity
    return dataclasses.replace(ahead, severity=severity, message=text)


def _events(core: Core) -> list[Problem]:
    counts = core.counts()
    sizes = core.sequencer.admission.health.sizes + protocol.health(core.filter).sizes
    found = []
    for r, e in zip(*counts.nonzero(), strict=True):
        role, event, count = core.inputs[r].label, Event(e), int(counts[r, e])
        if event not in messages.MESSAGES:
            continue
        if event in (Event.DOUBTED, Event.DISAGREES):
            if protocol.health(core.filter).counts[r, e]:  # else a restart has forgotten it
                tell = _last_jump if event == Event.DOUBTED else _last_disagreement
                found.append(tell(core, int(r), count))
            continue
        size, later = sizes[r, e], "later" if sizes[r, e] > 0 else "earlier"
        size = abs(size) if event == Event.LATE_STAMPS else size
        problem = messages.explain(role, event, count, size, clock=_clock(core), later=later)
        if event == Event.ZERO_STAMP and count <= _MANY < counts[r, Event.RECEIVED] - count:
            problem = dataclasses.replace(problem, severity=Severity.NOTE, message=_SIMULATOR_START)
        if event == Event.IMU_SILENT and core.parameters["imu.topic"] == "":  # there is none
            problem = dataclasses.replace(problem, severity=Severity.NOTE, message=_NO_IMU)
        if event == Event.IMU_FAULT and r == Role.IMU and core.parameters["imu.topic"] == "":
            continue
        if event == Event.UNUSED and core.inputs[r].role == Role.IMU:
            problem = dataclasses.replace(problem, message=_STANDBY)
        if event == Event.AHEAD:
            problem = _in_hindsight(core, int(r), problem, size)
        if event == Event.TOO_LATE and core.inputs[r].role == Role.IMU:
            text = TEXTS["too_late"].format(size=sizes[r, e])
            problem = dataclasses.replace(problem, message=text)
        share = count / max(counts[r, Event.RECEIVED], _MANY)
        if event in (Event.OUTLIER, Event.DISTURBED, Event.NO_FIX) and share > _TOO_MANY:
            problem = Problem(problem.role, problem.name, count, Severity.WARNING, problem.message)
        found.append(problem)
    return found


def _condition(role: Input | Role, name: str, **facts: object) -> Problem:
    text = (messages.CONDITIONS | TEXTS)[name].format(role=role.label, **facts)
    return Problem(role.label, name, 1, Severity.WARNING, text)


def _conditions(core: Core) -> Iterator[Problem]:
    admission, mountings = core.sequencer.admission, core.mountings
    received = admission.health.counts[:, Event.RECEIVED]
    if (
        admission.clock.newest
        and (admission.clock.newest - core.sequencer.timeline.origin) * 1e-9 > _TRANSFORM_PATIENCE
    ):
        for role in filter(mountings.is_guessed, mountings.frames):
            parameter = f"{role.label}.{role.source.mounting}"
            yield _condition(
                role,
                "no_transform",
                base=mountings.base,
                frame=mountings.frames[role],
                parameter=parameter,
            )
        for (role, frame), found in core.worlds.found.items():
            if found is None:
                yield _condition(role, "no_world_transform", frame=frame, map=core.worlds.map)
    unplaced = [key for key, found in core.worlds.beacons.items() if found is None]
    for role in dict.fromkeys(role for role, _ in unplaced if received[role] > _MANY):
        frames = ", ".join(sorted(frame or "''" for each, frame in unplaced if each == role))
        yield _condition(role, "no_beacon_transform", frames=frames, map=core.worlds.map)
    for role, rival in mountings.rivals.items():
        yield _condition(role, "mixed_frames", frame=mountings.frames[role], rival=rival)
    for role in core.inputs:
        lead = -admission.delays[role] - admission.clock.period
        if received[role] > _MANY and _STEADY_LEAD < lead < core.settings.max_delay:
            yield _condition(role, "clock_offset", size=lead, clock=_clock(core))
    if core.settings.has_datum and core.distance_from_datum > flat_map.RADIUS:
        yield _condition(Role.GNSS, "far_datum", size=core.distance_from_datum / 1e3)
    if core.lacks_magnetic_model and received[Role.MAG]:
        yield _condition(Role.MAG, "no_magnetic_model")


def problems(core: Core) -> list[Problem]:
    """Return all that has been wrong so far, the worst first."""
    return sorted([*_events(core), *_conditions(core)], key=lambda problem: -problem.severity)


def _as_one(jump: Jump, parts: dict[str, Problem]) -> Problem:
    """Tell of an input's last jump, with what the filter did about it and what it rejected."""
    doubted = parts["doubted"]
    own, severity = (
        parts.get(jump.event.name.lower(), doubted),
        max(p.severity for p in parts.values()),
    )
    totals = [f"this is the last of {doubted.count} jumps"] * (doubted.count > 1)
    if "outlier" in parts:
        rejected = parts["outlier"].count
        totals.append(
            f"{rejected} {'samples were' if rejected > 1 else 'sample was'} rejected in all"
        )
    clauses = [doubted.message, ", and ".join(totals)]
    if own.name == "lock_out" and jump.change == Change.ORIGIN:
        clauses.append("the input's own zero was moved to match, and the estimate was not")
    elif own is not doubted and not jump.lasts:
        clauses.append(own.message.partition("; ")[2])
    elif severity:
        when = "if that recurs, " * (doubted.count == 1)
        clauses.append(f"{when}check the sensor, its mounting and {own.role}.time_offset")
    return Problem(own.role, own.name, 1, severity, "; ".join(filter(None, clauses)))


def one_per_event(core: Core, found: Sequence[Problem]) -> list[Problem]:
    """Return problems as a person should read them: one for each event, the worst first.

    A slip is counted as `doubted`, `slip` and `outlier`, and is told once, as `slip`.
    """
    told = list(found)
    for each in core.inputs:
        own = {problem.name: problem for problem in found if problem.role == each.label}
        if "doubted" in own:
            jump = _jump_of(core, each)
            parts = {n: own[n] for n in ("doubted", "outlier", jump.event.name.lower()) if n in own}
            told = [*(p for p in told if p not in parts.values()), _as_one(jump, parts)]
    for i, problem in enumerate(told):
        if problem.name in _STATES:
            told[i] = dataclasses.replace(problem, count=1)
        elif problem.role == "imu" and problem.name in _THE_FILTERS and not has_imu(core):
            told[i] = dataclasses.replace(problem, role="filter")
    return sorted(told, key=lambda problem: -problem.severity)
