"""The node executables."""

from __future__ import annotations

import contextlib
import functools
import gc
import os
import signal
import sys
import threading
from typing import Any

_WAKE = 0.2  # s; how soon a signal is noticed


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
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    try:
        import rclpy
    except ImportError as error:
        print(
            f"kf_fusion: nodes need ROS 2 ({error}); source it, or use `kf_fusion replay`",
            file=sys.stderr,
        )
        return 1
    from rclpy.signals import SignalHandlerOptions

    from kf_fusion import compiler, ros

    compiler.abandon = stop.is_set
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except Exception as error:  # such as a parameter file that ROS cannot parse
        print(f"kf_fusion: ROS cannot start: {error}", file=sys.stderr)
        return 1
    with contextlib.suppress(KeyboardInterrupt):
        node, executor = getattr(ros, class_name)(), make_executor()
        executor.add_node(node)
        gc.freeze()  # spares every later collection a walk through all the libraries
        while not stop.is_set() and rclpy.ok():
            executor.spin_once(timeout_sec=_WAKE)
        executor.remove_node(node)
        node.destroy_node()
    rclpy.try_shutdown()
    return 0


complementary = functools.partial(_run, "ComplementaryNode")
ekf = functools.partial(_run, "EkfNode")
eskf = functools.partial(_run, "EskfNode")
ukf = functools.partial(_run, "UkfNode")
mekf = functools.partial(_run, "MekfNode")
