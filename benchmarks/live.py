"""A node in a process of its own, which is sent a drive over DDS, one stretch at a time."""

from __future__ import annotations

import contextlib
import gc
import itertools
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kf_fusion import Samples, interface
from kf_fusion.fusion.inputs import usual_topic
from kf_fusion.io import wire
from kf_fusion.ros.optional import message_class
from kf_fusion.sources.registry import Role

WARM_UP = 1.2  # s at the start of each stretch that are not counted
_NODE = "import sys; from kf_fusion.ros.main import eskf; sys.exit(eskf())"
_HIDE_EVENTS_EXECUTOR = "import sys; sys.modules['rclpy.experimental'] = None; "
_NAMESPACES = (f"/bench{number}" for number in itertools.count())


class Setup(NamedTuple):
    publish_rate: float = 30.0
    numba: bool = True
    events_executor: bool = True
    bonds: bool = False
    speed: float = 1.0  # other than 1, the node runs on simulated time


class Stretch(NamedTuple):
    cpu: float  # the share of a core, over all of the process's threads
    samples: int  # of the IMU
    rate: float  # outputs for each second of stamps
    latencies: Any  # s from sending a sample to receiving its estimate


def isolate() -> None:
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_DOMAIN_ID"] = str(1 + os.getpid() % 100)


@contextlib.contextmanager
def _running(command: list[str], **options: Any) -> Iterator[int]:
    with subprocess.Popen(
        [sys.executable, *command], stderr=subprocess.DEVNULL, **options
    ) as child:
        try:
            yield child.pid
        finally:
            child.terminate()


class LiveNode(contextlib.ExitStack):
    """An `eskf_node` from some tree, with its Odometry and TF subscribed."""

    def __init__(self, tree: Path, setup: Setup, samples: Samples) -> None:
        import rclpy
        from rosgraph_msgs.msg import Clock

        from kf_fusion.ros.main import make_executor

        super().__init__()
        namespace, self._speed = next(_NAMESPACES), setup.speed
        self._node = node = rclpy.create_node("bench", namespace=namespace)
        self.callback(node.destroy_node)
        self._arrived: dict[int, float] = {}
        for name, topic, callback in (
            (interface.FILTERED.name, interface.FILTERED, self._note),
            ("tf", interface.TF, lambda _: None),
        ):
            node.create_subscription(message_class(topic.type), name, callback, 1000, raw=True)
        topics = {role: usual_topic(role) for role in map(Role, set(samples.roles))}
        self._publishers = {
            role: node.create_publisher(message_class(topic.type), topic.name, 1000)
            for role, topic in topics.items()
        }
        self._clock = node.create_publisher(Clock, "clock", 1)
        self._samples = samples

        executor, done = make_executor(), threading.Event()
        executor.add_node(node)

        def spin() -> None:
            while not done.is_set():
                executor.spin_once(timeout_sec=0.2)
            executor.remove_node(node)

        (spinner := threading.Thread(target=spin)).start()
        self.callback(spinner.join)
        self.callback(done.set)

        words = ["--ros-args", "-r", f"__ns:={namespace}", "-r", "/tf:=tf", "-r", "/clock:=clock"]
        if setup.bonds:
            self.enter_context(_running(["-m", "benchmarks.bonds", *words]))
        words += ["-p", f"publish_rate:={setup.publish_rate}"]
        words += ["-p", f"use_sim_time:={setup.speed != 1}"]
        code = _NODE if setup.events_executor else _HIDE_EVENTS_EXECUTOR + _NODE
        environment = {**os.environ, "NUMBA_DISABLE_JIT": str(int(not setup.numba))}
        self._pid = self.enter_context(_running(["-c", code, *words], cwd=tree, env=environment))

    def _note(self, data: bytes) -> None:
        self._arrived[wire.decoder(interface.FILTERED.type, ())(data)[0]] = time.perf_counter()

    def _cpu_seconds(self) -> float:
        """Read the process's CPU clock, which also counts the threads that have ended."""
        return time.clock_gettime((~self._pid << 3) | 2)  # as Linux's clock_getcpuclockid does

    def megabytes(self) -> tuple[float, ...]:
        """Return its resident memory, and the part of that which is anonymous."""
        status = Path(f"/proc/{self._pid}/status").read_text()
        return tuple(int(status.split(key)[1].split()[0]) / 1024 for key in ("VmRSS:", "RssAnon:"))

    def wait(self) -> None:
        deadline = time.monotonic() + 120
        while not all(p.get_subscription_count() for p in self._publishers.values()):
            if time.monotonic() > deadline:
                raise TimeoutError("the node has not started")
            time.sleep(0.1)

    def send(self, seconds: float) -> Stretch:
        """Publish the next samples in real time, for the warm-up and then for so many seconds."""
        times = (self._samples.stamps - self._samples.stamps[0]) * 1e-9 / self._speed
        count = int(np.searchsorted(times, WARM_UP + seconds))
        part, self._samples = self._samples[:count], self._samples[count:]
        rows = zip(
            times.tolist(), part.stamps.tolist(), map(Role, part.roles), part.values, strict=False
        )
        messages = [(at, t, r, wire.encode(r.source, t, "base_link", v)) for at, t, r, v in rows]
        sent: dict[int, float] = {}
        tick, cpu = self._clock.msg_type(), None
        gc.disable()  # a pause here would be charged to the node
        start = time.perf_counter()
        for at, stamp, role, data in messages:
            time.sleep(max(start + at - time.perf_counter(), 0))
            if role == Role.IMU and at >= WARM_UP:
                cpu = self._cpu_seconds() if cpu is None else cpu
                sent[stamp] = time.perf_counter()
            self._publishers[role].publish(data)
            if role == Role.WHEEL and self._speed != 1:
                tick.clock.sec, tick.clock.nanosec = divmod(stamp, 10**9)
                self._clock.publish(tick)
        cpu = self._cpu_seconds() - cpu
        time.sleep(0.2)
        gc.enable()
        latencies = np.array([self._arrived[t] - sent[t] for t in sent if t in self._arrived])
        return Stretch(cpu / seconds, len(sent), len(latencies) / seconds / self._speed, latencies)
