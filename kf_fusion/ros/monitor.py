"""Once a second: what is wrong, to the log if it is news, and all of it to `/diagnostics`."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.clock import Clock, ClockType

from kf_fusion.fusion import messages, status
from kf_fusion.fusion.clock import timekeeper
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.fusion.inputs import IMU_HEADING, Input
from kf_fusion.fusion.messages import Problem, Severity
from kf_fusion.inertial.health import Event
from kf_fusion.inertial.settings import Pace, sensor_of
from kf_fusion.ros.pipeline import Pipeline
from kf_fusion.ros.state_keeper import StateKeeper
from kf_fusion.sources.registry import Role

_PERIOD = 1.0  # s
_SILENCE = 2.5  # s without a sample, after which an input is silent
_START_UP = 30.0  # s that drivers may take to start before their absence is an error
_RECENT = 10.0  # s for which an event sets the level; it stays listed for good
_LEVELS = (DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR)
_OWN_OUTPUT = (
    "{topic} is also this node's own output {output}, which is not published, so that it cannot "
    "be fused; remap one of them"
)
_NO_POSITION = (
    "waiting for a position from {inputs}set_pose; until then {map}→{odom} is not published, or "
    "stays where it was"
)
_OVERLOADED = (
    "the filter needs more CPU than it has, so it keeps fewer hypotheses of a fault, and the "
    "estimates may come late; install Numba and run `kf_fusion compile`, or lower the IMU's rate"
)
_UNUSED = "the {name} filter leaves {topic} unused, since it does not take the role {role}"


def _key(problem: Problem) -> tuple[str, str]:
    if problem.name == "waiting":  # for one thing after another
        return problem.role, problem.message
    return problem.role, f"{problem.name} {problem.severity}"


class Monitor:
    def __init__(
        self,
        node: Any,
        engine: Engine,
        pipeline: Pipeline,
        keeper: StateKeeper | None,
        on_tick: Callable[[], None],
    ) -> None:
        self._keeper, self._on_tick = keeper, on_tick
        self._node, self._core, self._pipeline = node, core_of(engine), pipeline
        self.publisher = node.create_lifecycle_publisher(DiagnosticArray, "/diagnostics", 10)
        # A steady clock, so that a node that waits for /clock can still say so.
        self.timer = node.create_timer(
            _PERIOD, self._tick, clock=Clock(clock_type=ClockType.STEADY_TIME)
        )
        self._seen: dict[tuple[str, str], tuple[int, float]] = {}  # each problem's count, and when
        self._logged: set[tuple[str, str]] = set()
        self._hurried_at = -math.inf  # when the filter was last found short of CPU
        self._imu = self._core.inputs[Role.IMU]
        # The topic of each input that has a status. The IMU has one even if it is off.
        self._topics = {self._imu: ""} | pipeline.topics
        for each in self._core.inputs:
            if each.label == IMU_HEADING:
                self._topics[each] = self._topics[self._imu]
        self._received = dict.fromkeys(self._topics, 0)
        self.restart()

    def restart(self) -> None:
        self._ticked = self._started = time.monotonic()
        self._heard = dict.fromkeys(self._topics, self._started)
        self._heard_at = dict.fromkeys(self._topics, status.odom_pose(self._core))

    def _is_bridged(self, now: float) -> bool:
        """Tell whether another input keeps the estimates coming in the IMU's place."""
        keeper = self._core.inputs[timekeeper(self._core.sequencer.admission.clock)]
        return keeper != self._imu and now - self._heard[keeper] < _SILENCE

    def _unused(self) -> Iterator[Problem]:
        """Yield the inputs that this filter does not take, if they are named or published."""
        core = self._core
        for each, topic in self._pipeline.topics.items():
            if each not in self._pipeline.inputs:
                named = core.parameters[f"{each.label}.topic"] != each.source.topic
                if named or self._node.count_publishers(topic):
                    text = _UNUSED.format(name=core.name, topic=topic, role=each.role.label)
                    severity = Severity.WARNING if named else Severity.NOTE
                    yield Problem(each.label, "unused", 1, severity, text)

    def _wiring(self, each: Input, now: float) -> Iterator[Problem]:
        subscribed, wanted = self._pipeline.inputs[each], each.source.types
        topic, types = subscribed.name, subscribed.published
        awaited = int(each) in (Role.IMU, status.waiting_for(self._core))
        needed = awaited and not (each == self._imu and self._is_bridged(now))
        named = self._core.parameters[f"{each.label}.topic"] != each.source.topic

        def problem(name: str, severity: Severity, **facts: object) -> Problem:
            return Problem(
                each.label, name, 1, severity, messages.WIRING[name].format(topic=topic, **facts)
            )

        for output, looped in self._pipeline.withheld.items():
            if looped is subscribed:
                text = _OWN_OUTPUT.format(topic=topic, output=output.name)
                yield Problem(each.label, "own_output", 1, Severity.WARNING, text)
        if wrong := set(types) - set(wanted):
            yield problem(
                "wrong_type", Severity.WARNING, found=min(wrong), wanted=" or ".join(wanted)
            )
        elif len(types) > 1:
            yield problem("doubled", Severity.WARNING, count=len(types))
        if now - self._heard[each] < _SILENCE:
            return
        if types and status.may_be_quiet(self._core, each, self._heard_at[each]):
            return
        starting = not self._received[each] and now - self._started < _START_UP
        severity = Severity.ERROR if needed and not starting else Severity.WARNING
        if self._received[each]:
            yield problem("silent", severity)
        elif types:
            yield Problem(
                each.label, "silent", 1, severity, messages.NEVER_HEARD.format(topic=topic)
            )
        elif awaited or named:
            graph = self._node.get_topic_names_and_types()
            alike = {name for name, kinds in graph if set(wanted) & set(kinds)}
            alike -= {publisher.topic_name for publisher in self._pipeline.publishers.values()}
            others = [name for name in sorted(alike) if self._node.count_publishers(name)]
            yield problem("no_publisher", severity, others=", ".join(others) or "none")

    def _waiting(self) -> str:
        role, external = status.waiting_for(self._core), self._pipeline.external
        if role is not None:
            topics = self._pipeline.inputs
            awaited = [each for each in topics if each.role == role]
            if role == Role.IMU and self._core.settings.bridges_imu:
                awaited += [each for each in topics if each.source.pace == Pace.STARTS]
            choices = [f"{each.label} samples on {topics[each].name}" for each in awaited]
            return "waiting for usable " + (
                ", or else ".join(choices)
                or f"{role.label} samples, but {role.label}.topic is empty"
            )
        names = self._core.parameters
        if self._pipeline.awaits_position:
            topics, inputs = self._pipeline.inputs, status.locating_inputs(self._core)
            return _NO_POSITION.format(
                inputs="".join(f"{each.label} on {topics[each].name}, or " for each in inputs),
                map=names["map_frame"],
                odom=names["odom_frame"],
            )
        if external is not None and external.map_from_odom is None:
            return (
                f"waiting for another node's {names['odom_frame']} "
                f"to {names['base_link_frame']} on /tf"
            )
        return ""

    def _log(self, problem: Problem) -> None:
        log = self._node.get_logger()
        if problem.severity == Severity.ERROR:  # one call site cannot log at two severities
            log.error(str(problem))
        elif problem.severity == Severity.WARNING:
            log.warning(str(problem))
        elif problem.name != "before_start":
            log.info(str(problem))

    def _log_news(self, problems: list[Problem]) -> None:
        for problem in status.one_per_event(self._core, problems):
            if _key(problem) not in self._logged:
                self._logged.add(_key(problem))
                self._log(problem)

    def _current(self, problems: list[Problem], now: float) -> list[Problem]:
        """Return the problems that still hold or have just happened."""
        current, core = [], self._core
        doubted = {(each.label, "doubted") for each in core.inputs if status.is_doubted(core, each)}
        for problem in problems:
            key = _key(problem)
            if key not in self._seen or self._seen[key][0] != problem.count:
                self._seen[key] = (problem.count, now)
            holds = (
                problem.name not in messages.EVENT_NAMES or (problem.role, problem.name) in doubted
            )
            if holds or now - self._seen[key][1] < _RECENT:
                current.append(problem)
        return current

    def _status(self, name: str, level: Severity, message: str, values: dict[str, object]) -> Any:
        node = self._node.get_fully_qualified_name()
        pairs = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        return DiagnosticStatus(
            level=_LEVELS[level],
            name=f"{node}: {name}",
            message=message,
            hardware_id=node,
            values=pairs,
        )

    def _input_status(
        self,
        role: Input,
        s: status.InputStatus,
        rate: float,
        ever: list[Problem],
        current: list[Problem],
    ) -> Any:
        values: dict[str, object] = {
            "topic": self._topics[role],
            "rate_hz": f"{rate:.1f}",
            "delay_s": f"{s.delay:.3f}",
            "estimated_delay_s": f"{sensor_of(self._core.settings.inputs, role).delay:.3f}",
            "received": s.received,
            "fused": s.fused,
            **{f"rejected_{reason}": count for reason, count in s.rejected.items()},
            "innovation_level": f"{s.innovation_level:.2f}",
            **{problem.name: problem.message for problem in ever if problem.role == role.label},
        }
        faults = [problem for problem in current if problem.role == role.label and problem.severity]
        if worst := max(faults, key=lambda problem: problem.severity, default=None):
            return self._status(
                role.label, worst.severity, f"{worst.name}: {worst.message}", values
            )
        message = "ok" if s.received else "absent, and optional"
        if not s.received and "unused" in values:
            message = f"unused: {values['unused']}"
        return self._status(role.label, Severity.NOTE, message, values)

    def _tick(self) -> None:
        self._on_tick()
        self._pipeline.follow_graph()
        self._pipeline.review_map()
        now, core = time.monotonic(), self._core
        if not self._pipeline.active or now - self._started < _PERIOD / 2:
            return
        received, rates = core.sequencer.admission.health.counts[:, Event.RECEIVED].tolist(), {}
        stalled = max(now - self._ticked - 2 * _PERIOD, 0.0)  # the node was deaf, and nobody quiet
        for role, before in self._received.items():
            rates[role] = (received[role] - before) / max(now - self._ticked, 1e-3)
            self._received[role] = received[role]
            self._heard[role] += stalled
            if rates[role]:
                self._heard[role], self._heard_at[role] = now, status.odom_pose(core)
        self._pipeline.listener.review(now - self._ticked if any(rates.values()) else 0.0)
        self._ticked = now
        unused = list(self._unused())
        problems = status.problems(core) + unused
        problems += [p for each in self._pipeline.inputs for p in self._wiring(each, now)]
        if waiting := self._waiting():
            problems.append(Problem("filter", "waiting", 1, Severity.WARNING, waiting))
        if core.settings.haste and any(rates.values()):
            self._hurried_at = now
        warning = waiting
        if now - self._hurried_at < _RECENT:
            problems.append(Problem("filter", "overloaded", 1, Severity.WARNING, _OVERLOADED))
            warning = waiting or f"overloaded: {_OVERLOADED}"
        self._log_news(problems)
        current = self._current(problems, now) + unused
        if not self.publisher.get_subscription_count():
            return

        inputs = status.inputs(core)
        values: dict[str, object] = {
            f"{name}_observable": str(known).lower()
            for name, known in status.observable(core).items()
        }
        values |= {"resets": status.resets(core), "datum": core.datum[:3] if core.datum else "none"}
        values["imu_in_use"] = status.imu_in_use(core).label if status.has_imu(core) else "none"
        level = Severity.WARNING if warning else Severity.NOTE
        array = DiagnosticArray(
            status=[self._status("filter", level, warning or "running", values)]
        )
        shown = {"imu", IMU_HEADING, *(problem.role for problem in unused)}
        array.status += [
            self._input_status(role, inputs[role], rates[role], problems, current)
            for role in sorted(rates)
            if role in self._pipeline.inputs or role.label in shown
        ]
        if (keeper := self._keeper) is not None:
            fault = keeper.fault
            level = Severity.WARNING if fault else Severity.NOTE
            array.status += [
                self._status("state_file", level, fault or "ok", {"path": keeper.path})
            ]
        array.header.stamp = self._node.get_clock().now().to_msg()
        self.publisher.publish(array)
