"""The node executables."""

from __future__ import annotations

import functools
import gc
import os
import signal
import sys
import time
from typing import Any

from kf_fusion import packages, ros
from kf_fusion.errors import InputError

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_WAKE = 0.2  # s; how soon a signal is noticed
_PAUSE = 0.01  # s after a failure, so that a lasting one does not take a whole core


def make_executor(**options: Any) -> Any:
    """Return the events executor, which costs half as much a message, where rclpy has it."""
    try:
        from rclpy.experimental import EventsExecutor
    except ImportError:
        from rclpy.executors import SingleThreadedExecutor

        return SingleThreadedExecutor(**options)
    return EventsExecutor(**options)


def _run(class_name: str) -> int:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads
    stops: list[int] = []  # no Event, on whose lock a second signal's handler could wait for ever
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda received, _: stops.append(received))
    try:
        return _spin(class_name, stops)
    finally:
        # Python drops its own handlers as it ends, and a second signal would then kill the node.
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)


def _spin(class_name: str, stops: list[int]) -> int:
    try:
        packages.require("a node", [*packages.ENGINE, "rclpy"])
    except InputError as error:
        print(f"kf_fusion: {error}", file=sys.stderr)
        return 1
    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.signals import SignalHandlerOptions

    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except Exception as error:  # such as a parameter file that ROS cannot parse
        print(f"kf_fusion: ROS cannot start: {error}", file=sys.stderr)
        return 1
    node, executor = getattr(ros, class_name)(), make_executor()
    executor.add_node(node)
    has_events = not isinstance(executor, SingleThreadedExecutor)
    gc.freeze()  # spares every later collection a walk through all the libraries
    while not stops and rclpy.ok():
        try:
            if has_events:
                node.alarm.spin(executor, _WAKE)
            else:
                executor.spin_once(timeout_sec=_WAKE)
        except Exception:  # rclpy's own, such as a reply to a client that has gone
            node.log_failure("the executor")
            time.sleep(_PAUSE)
    executor.remove_node(node)
    node.destroy_node()
    rclpy.try_shutdown()
    return 0


complementary = functools.partial(_run, "ComplementaryNode")
ekf = functools.partial(_run, "EkfNode")
eskf = functools.partial(_run, "EskfNode")
ukf = functools.partial(_run, "UkfNode")
mekf = functools.partial(_run, "MekfNode")
