"""The heartbeat that Nav2's lifecycle manager expects of an active node.

Like Nav2's own servers, a node does nothing when the manager's end of the bond falls silent. So it
only sends, and is spared the heartbeats of all the other nodes that share the topic.
"""

from __future__ import annotations

import uuid
from typing import Any

from rclpy.clock import Clock, ClockType

from kf_fusion.ros import optional

_HEARTBEAT_PERIOD, _HEARTBEAT_TIMEOUT = 0.2, 4.0  # s; the timeout is the manager's default


class ManagerBond:
    """A bond cannot be restarted, so each activation makes a new one."""

    def __init__(self, node: Any) -> None:
        self._node = node
        self._publisher: Any = None  # it outlives a bond, so that the last message gets out
        self._timer: Any = None

    def form(self) -> None:
        node, kind = self._node, optional.message_class("bond/msg/Status")
        if kind is None:
            return
        self._publisher = self._publisher or node.create_publisher(kind, "bond", 10)
        self._status = kind(
            id=node.get_name(),
            instance_id=str(uuid.uuid4()),
            active=True,
            heartbeat_timeout=_HEARTBEAT_TIMEOUT,
            heartbeat_period=_HEARTBEAT_PERIOD,
        )
        steady = Clock(clock_type=ClockType.STEADY_TIME)  # it beats while a simulator is paused
        self._timer = node.create_timer(_HEARTBEAT_PERIOD, self._beat, clock=steady)
        self._beat()

    def _beat(self) -> None:
        if self._publisher.get_subscription_count():
            self._status.header.stamp = self._node.get_clock().now().to_msg()
            self._publisher.publish(self._status)

    def dissolve(self) -> None:
        timer, self._timer = self._timer, None
        if timer is None:
            return
        self._node.destroy_timer(timer)
        self._status.active = False
        if self._node.context.ok():
            self._beat()
