"""Once a second: what is wrong, to the log if it is news, and all of it to `/diagnostics`."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.clock import Clock, ClockType

from kf_fusion.fusion import messages, status
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.fusion.inputs import usual_topic
from kf_fusion.fusion.messages import Problem, Severity
from kf_fusion.ros.pipeline import Pipeline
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


class Monitor:
    def __init__(
        self, node: Any, engine: Engine, pipeline: Pipeline, on_tick: Callable[[], None]
    ) -> None:
        self._on_tick = on_tick
        self._node, self._core, self._pipeline = node, core_of(engine), pipeline
        self.publisher = node.create_lifecycle_publisher(DiagnosticArray, "/diagnostics", 10)
        # A steady clock, so that a node that waits for /clock can still say so.
        self.timer = node.create_timer(
            _PERIOD, self._tick, clock=Clock(clock_type=ClockType.STEADY_TIME)
        )
        self._seen: dict[tuple[str, str], tuple[int, float]] = {}  # each problem's count, and when
        self._received = dict.fromkeys(pipeline.inputs, 0)
        self.restart()

    def restart(self) -> None:
        self._ticked = self._started = time.monotonic()
        self._heard = dict.fromkeys(self._pipeline.inputs, self._started)

    def _wiring(self, role: Role, now: float) -> Iterator[Problem]:
        topic, wanted = self._pipeline.inputs[role].topic_name, usual_topic(role).type
        types = [info.topic_type for info in self._node.get_publishers_info_by_topic(topic)]
        needed = role in (Role.IMU, status.waiting_for(self._core))

        def problem(name: str, severity: Severity, **facts: object) -> Problem:
            return Problem(
                role.label, name, 1, severity, messages.WIRING[name].format(topic=topic, **facts)
            )

        for output, looped in self._pipeline.withheld.items():
            if looped == role:
                text = _OWN_OUTPUT.format(topic=topic, output=output.name)
                yield Problem(role.label, "own_output", 1, Severity.WARNING, text)
        if wrong := set(types) - {wanted}:
            yield problem("wrong_type", Severity.WARNING, found=min(wrong), wanted=wanted)
        elif len(types) > 1:
            yield problem("doubled", Severity.WARNING, count=len(types))
        if now - self._heard[role] < _SILENCE:
            return
        starting = not self._received[role] and now - self._started < _START_UP
        severity = Severity.ERROR if needed and not starting else Severity.WARNING
        if types or self._received[role]:
            yield problem("silent", severity)
        elif needed:
            alike = [
                name for name, kinds in self._node.get_topic_names_and_types() if wanted in kinds
            ]
            own = {
                topic,
                *(publisher.topic_name for publisher in self._pipeline.publishers.values()),
            }
            yield problem(
                "no_publisher", severity, others=", ".join(sorted(set(alike) - own)) or "none"
            )

    def _waiting(self) -> str:
        role, external = status.waiting_for(self._core), self._pipeline.external
        if role is not None:
            return (
                f"waiting for usable {role.label} samples on "
                f"{self._pipeline.inputs[role].topic_name}"
            )
        if external is not None and external.map_from_odom is None:
            names = self._core.parameters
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

    def _current(self, problems: list[Problem], now: float) -> list[Problem]:
        """Log the new problems, and return those that still hold or have just happened."""
        current = []
        for problem in problems:
            key = (problem.role, f"{problem.name} {problem.severity}")
            if key not in self._seen:
                self._log(problem)
            if key not in self._seen or self._seen[key][0] != problem.count:
                self._seen[key] = (problem.count, now)
            if problem.name not in messages.EVENT_NAMES or now - self._seen[key][1] < _RECENT:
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
        role: Role,
        s: status.InputStatus,
        rate: float,
        ever: list[Problem],
        current: list[Problem],
    ) -> Any:
        values: dict[str, object] = {
            "topic": self._pipeline.inputs[role].topic_name,
            "rate_hz": f"{rate:.1f}",
            "delay_s": f"{s.delay:.3f}",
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
        return self._status(
            role.label, Severity.NOTE, "ok" if s.received else "absent, and optional", values
        )

    def _tick(self) -> None:
        self._on_tick()
        now, core = time.monotonic(), self._core
        if not self._pipeline.active or now - self._started < _PERIOD / 2:
            return
        inputs, rates = status.inputs(core), {}
        for role, before in self._received.items():
            rates[role] = (inputs[role].received - before) / max(now - self._ticked, 1e-3)
            self._received[role] = inputs[role].received
            self._heard[role] = now if rates[role] else self._heard[role]
        self._ticked = now
        problems = status.problems(core) + [p for role in rates for p in self._wiring(role, now)]
        if waiting := self._waiting():
            problems.append(Problem("filter", "waiting", 1, Severity.WARNING, waiting))
        current = self._current(problems, now)
        if not self.publisher.get_subscription_count():
            return

        values: dict[str, object] = {
            f"{name}_observable": str(known).lower()
            for name, known in status.observable(core).items()
        }
        values |= {"resets": status.resets(core), "datum": core.datum[:3] if core.datum else "none"}
        level = Severity.WARNING if waiting else Severity.NOTE
        array = DiagnosticArray(
            status=[self._status("filter", level, waiting or "running", values)]
        )
        array.status += [
            self._input_status(role, inputs[role], rates[role], problems, current)
            for role in sorted(rates)
        ]
        array.header.stamp = self._node.get_clock().now().to_msg()
        self.publisher.publish(array)
