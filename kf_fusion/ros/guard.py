"""A lifecycle node that neither a failing callback nor an invalid transition can end."""

from __future__ import annotations

import functools
import math
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn

from kf_fusion.errors import InputError

_REPEAT = 10.0  # s before the same failure is logged again


def transition(callback: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Log why a transition's callback has failed, which rclpy does not."""

    @functools.wraps(callback)
    def logged(node: Any, state: Any) -> Any:
        try:
            return callback(node, state)
        except Exception as error:
            refused = isinstance(error, InputError)
            reason = error if refused else traceback.format_exc()
            node.get_logger().error(f"cannot {callback.__name__.removeprefix('on_')}: {reason}")
            return TransitionCallbackReturn.FAILURE if refused else TransitionCallbackReturn.ERROR

    return logged


class GuardedNode(LifecycleNode):
    """Every callback is guarded where it is registered, so this holds under any executor."""

    def __init__(self, node_name: str, **options: Any) -> None:
        self._logged: dict[str, float] = {}  # when each place last had a failure logged
        self._hidden: list[Any] = []
        super().__init__(node_name, **options)
        # rclpy has no public way to see a request before its state machine raises on it.
        if service := getattr(self, "_service_change_state", None):
            change = service.callback
            service.callback = self._guard(
                service.srv_name, lambda request, reply: self._change(change, request, reply)
            )

    @property
    def subscriptions(self) -> Iterator[Any]:
        """The subscriptions that an executor is to wait on."""
        return (each for each in super().subscriptions if each not in self._hidden)

    def hide_subscriptions(self, hidden: list[Any]) -> None:
        """Keep just these from the executor. It is then for the caller to take their messages."""
        if hidden != self._hidden:
            self._hidden = hidden
            if self.executor is not None:
                self.executor.wake()

    def log_failure(self, place: str) -> None:
        """Log the exception that is being handled, unless that place has only just had one."""
        if (now := time.monotonic()) - self._logged.get(place, -math.inf) >= _REPEAT:
            self._logged[place] = now
            self.get_logger().error(
                f"{place} has failed, and the node carries on: {traceback.format_exc()}"
            )

    def _guard(self, name: str, callback: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(callback)  # rclpy reads the signature
        def guarded(*arguments: Any) -> Any:
            try:
                return callback(*arguments)
            except Exception:
                self.log_failure(f"the callback of {name}")
                return arguments[-1] if arguments else None  # a service must give its response

        return guarded

    def _change(self, change: Callable[[Any, Any], Any], request: Any, response: Any) -> Any:
        asked, machine = request.transition, self._state_machine
        valid = {number: label for number, label, *_ in machine.available_transitions}
        if asked.label in valid.values() if asked.label else asked.id in valid:
            return change(request, response)
        self.get_logger().warning(
            f"transition {asked.label or asked.id} is refused, since the node is "
            f"{machine.current_state[1]}; under a lifecycle manager, set autostart: false"
        )
        response.success = False
        return response

    def create_subscription(
        self, msg_type: Any, topic: str, callback: Any, *rest: Any, **options: Any
    ) -> Any:
        guarded = self._guard(topic, callback)
        return super().create_subscription(msg_type, topic, guarded, *rest, **options)

    def create_service(self, srv_type: Any, srv_name: str, callback: Any, **options: Any) -> Any:
        guarded = self._guard(srv_name, callback)
        return super().create_service(srv_type, srv_name, guarded, **options)

    def create_timer(
        self, timer_period_sec: float, callback: Any, *rest: Any, **options: Any
    ) -> Any:
        guarded = self._guard("a timer", callback)
        return super().create_timer(timer_period_sec, guarded, *rest, **options)
