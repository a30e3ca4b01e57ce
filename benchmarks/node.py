"""Nodes over DDS with GNSS, and with Odometry and TF subscribed, beside a typed relay."""

from __future__ import annotations

import gc
import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import BIN, drive
from kf_fusion import Samples, interface, simulate_spacecraft
from kf_fusion.fusion.inputs import usual_topic
from kf_fusion.io import wire
from kf_fusion.sources.registry import Role

_WARM_UP = 2.0  # s
_ROUNDS = 5


class Result(NamedTuple):
    cpu: float  # s for each IMU sample, in all of the process's threads
    lost: int
    latencies: Any  # s
    megabytes: float


def isolate() -> None:
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_DOMAIN_ID"] = str(1 + os.getpid() % 100)


def _cpu_seconds(pid: int) -> float:
    return (
        sum(int(f.read_text().split()[0]) for f in Path(f"/proc/{pid}/task").glob("*/schedstat"))
        / 1e9
    )


def _megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def _send(
    samples: Samples, publishers: dict[Role, Any], pid: int
) -> tuple[dict[int, float], float]:
    """Publish in real time; return when each counted IMU sample left, and the CPU they cost."""
    rows = zip(samples.stamps.tolist(), map(Role, samples.roles), samples.values, strict=True)
    messages = [
        (stamp, role, wire.encode(role.source, stamp, "base_link", v)) for stamp, role, v in rows
    ]
    sent: dict[int, float] = {}
    start, cpu = time.perf_counter(), None
    for stamp, role, data in messages:
        elapsed = (stamp - messages[0][0]) * 1e-9
        time.sleep(max(start + elapsed - time.perf_counter(), 0))
        if role == Role.IMU and elapsed >= _WARM_UP:
            cpu = _cpu_seconds(pid) if cpu is None else cpu
            sent[stamp] = time.perf_counter()
        publishers[role].publish(data)
    return sent, _cpu_seconds(pid) - cpu


def measure(command: list[Any], samples: Samples, **environment: str) -> Result:
    import rclpy

    from kf_fusion.ros.main import make_executor
    from kf_fusion.ros.optional import message_class

    node, executor, arrived, done = (
        rclpy.create_node("bench"),
        make_executor(),
        {},
        threading.Event(),
    )
    executor.add_node(node)

    def note(data: bytes) -> None:
        arrived[wire.decoder(interface.FILTERED.type, ())(data)[0]] = time.perf_counter()

    def spin() -> None:
        while not done.is_set():
            executor.spin_once(timeout_sec=0.1)

    for topic, callback in ((interface.FILTERED, note), (interface.TF, len)):
        node.create_subscription(message_class(topic.type), topic.name, callback, 1000, raw=True)
    publishers = {
        r: node.create_publisher(message_class(t.type), t.name, 1000)
        for r, t in ((r, usual_topic(r)) for r in Role if r.source.topic)
    }
    spinner = threading.Thread(target=spin)
    spinner.start()
    child = subprocess.Popen(command, env={**os.environ, **environment}, stderr=subprocess.DEVNULL)
    gc.disable()  # a pause here would be charged to the node
    try:
        deadline = time.monotonic() + 120
        while not publishers[Role.IMU].get_subscription_count() and time.monotonic() < deadline:
            time.sleep(0.1)
        time.sleep(1)
        sent, cpu = _send(samples, publishers, child.pid)
        time.sleep(2)
        megabytes = _megabytes(child.pid)
    finally:
        gc.enable()
        child.send_signal(signal.SIGINT)
        child.wait(30)
        done.set()
        spinner.join()
        executor.remove_node(node)
        node.destroy_node()
    latencies = np.array([arrived[stamp] - sent[stamp] for stamp in sent if stamp in arrived])
    return Result(cpu / len(sent), len(sent) - len(latencies), latencies, megabytes)


def _cpu_table(relay: list[Any]) -> None:
    """Take the nodes in turn, several times over, since a machine's speed drifts."""
    car = drive(10).samples
    spacecraft = simulate_spacecraft(duration=10, gyroscope_rate=200).samples
    runs = {
        "typed relay": partial(measure, relay, car),
        "eskf": partial(measure, [BIN / "eskf_node"], car),
        "eskf without Numba": partial(measure, [BIN / "eskf_node"], car, NUMBA_DISABLE_JIT="1"),
        "bare relay": partial(measure, [sys.executable, "-m", "benchmarks.bare_relay"], car),
    }
    for name in interface.FILTERS:
        samples = spacecraft if name == "mekf" else car
        runs.setdefault(name, partial(measure, [BIN / f"{name}_node"], samples))
    rounds = [{name: run() for name, run in runs.items()} for _ in range(_ROUNDS)]
    for name in runs:
        cpu = np.array([results[name].cpu for results in rounds])
        ratios = cpu / [results["typed relay"].cpu for results in rounds]
        print(
            f"  200 Hz, {name:19}{np.median(cpu) * 1e6:6.0f} µs{np.median(ratios):6.2f} "
            f"({ratios.min():.2f} to {ratios.max():.2f}){rounds[-1][name].megabytes:6.0f} MB"
        )


def main() -> None:
    isolate()
    import rclpy

    rclpy.init()
    relay = [sys.executable, "-m", "benchmarks.relay"]
    _cpu_table(relay)
    samples = drive(62, imu_rate=1000).samples
    for name, command in (("typed relay", relay), ("eskf", [BIN / "eskf_node"])):
        r = measure(command, samples)
        median, p99 = np.percentile(r.latencies, (50, 99)) * 1e6
        print(
            f"  1 kHz for 60 s, {name:12} lost {r.lost}, "
            f"latency median {median:.0f} µs, p99 {p99:.0f} µs"
        )
    rclpy.shutdown()
