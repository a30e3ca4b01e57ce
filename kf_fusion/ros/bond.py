"""The heartbeat that Nav2's lifecycle manager expects of an active node."""

from __future__ import annotations

from typing import Any

from kf_fusion.ros import optional

_HEARTBEAT_PERIOD, _HEARTBEAT_TIMEOUT = 0.1, 4.0  # s, as in Nav2's own servers


class ManagerBond:
    """A bond cannot be restarted, so each activation makes a new one."""

    def __init__(self, node: Any) -> None:
        self._node = node
        self._bond: Any = None

    def form(self) -> None:
        bondpy = optional.find("bondpy.bondpy")
        if bondpy is None:
            return
        # bondpy declares this at every timeout, which fails the second time.
        if self._node.has_parameter(switch := bondpy.Constants.DISABLE_HEARTBEAT_TIMEOUT_PARAM):
            self._node.undeclare_parameter(switch)
        self._bond = bondpy.Bond(self._node, "bond", self._node.get_name())
        self._bond.heartbeat_period, self._bond.heartbeat_timeout = (
            _HEARTBEAT_PERIOD,
            _HEARTBEAT_TIMEOUT,
        )
        self._bond.start()

    def dissolve(self) -> None:
        bond, self._bond = self._bond, None
        if bond is None:
            return
        with bond.lock:
            if self._node.context.ok():
                bond.break_bond()
            # Its own `shutdown` would destroy these behind the executor's back.
            bond.is_shutdown = True
            bond.condition.notify_all()
            for timer in (bond.connect_timer, bond.heartbeat_timer, bond.disconnect_timer):
                timer.cancel()
        self._node.destroy_subscription(bond.sub)
        self._node.destroy_publisher(bond.pub)
