"""`make demo`: a simulated drive, or a bag, through the real eskf_node; a plot and a report."""

from __future__ import annotations

import importlib.util
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from kf_fusion import InputError, geodesy
from kf_fusion.analysis.truth import Truth, interpolate
from kf_fusion.cli.main import main as command
from kf_fusion.io import discovery, recording, reference, tables
from kf_fusion.io.bag import Bag
from kf_fusion.jit.kernels import Array, Integers
from kf_fusion.parameters import resolve
from kf_fusion.sources.registry import Role

FOLDER = Path("demo")
BIN = Path(sys.executable).parent
RATE = 6  # times real time

Track = tuple[Integers, Array]  # stamps, and latitude, longitude and altitude


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def run_live(bag: Path) -> Track:
    """Start the node and the player, and collect what the node says of its place."""
    os.environ["ROS_DOMAIN_ID"] = str(40 + os.getpid() % 60)  # away from any robot nearby
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    import rclpy
    from sensor_msgs.msg import NavSatFix

    from kf_fusion.io import wire

    rclpy.init()
    listener, messages = rclpy.create_node("demo"), []
    listener.create_subscription(NavSatFix, "gps/filtered", messages.append, 1000, raw=True)
    node = subprocess.Popen([BIN / "eskf_node", "--ros-args", "-p", "publish_rate:=20"])
    while node.poll() is None and not listener.count_publishers("gps/filtered"):
        rclpy.spin_once(listener, timeout_sec=0.1)  # so that the first estimates are heard too
    player = subprocess.Popen([BIN / "kf_fusion", "play", bag, "--rate", str(RATE), "--wait", "60"])
    try:
        while player.poll() is None and node.poll() is None:
            rclpy.spin_once(listener, timeout_sec=0.1)
        if node.poll() is not None or player.returncode:
            raise InputError("the node or the player stopped early; see above")
    finally:
        for process in (player, node):
            process.send_signal(signal.SIGINT)
            process.wait(30)
        rclpy.try_shutdown()
    fixes = [
        wire.decoder(Role.GNSS.source.types[0], Role.GNSS.source.fields)(message)
        for message in messages
    ]
    return np.array([f[0] for f in fixes], np.int64), np.reshape([f[2][:3] for f in fixes], (-1, 3))


def run_offline(bag: Path) -> Track:
    if command(["replay", str(bag), "--output", str(FOLDER / "estimate.csv")]):
        sys.exit(1)
    table = reference.read_table(FOLDER / "estimate.csv")
    place = np.column_stack([table[name] for name in tables.GEODETIC])
    known = np.isfinite(place).all(axis=1)
    return table["stamp"][known], place[known]


def compare(estimate: Track, fixes: Track, truth: Truth | None) -> None:
    origin = estimate[1][0]
    ours, theirs = (geodesy.geodetic_to_enu(track[1], origin) for track in (estimate, fixes))
    figure = Figure(figsize=(11, 4), layout="constrained")
    plan, errors = figure.subplots(1, 2)
    plan.plot(*theirs.T[:2], ".", color="0.6", markersize=3, label="raw fixes")
    plan.plot(*ours.T[:2], label="eskf")
    plan.set(xlabel="east (m)", ylabel="north (m)")
    plan.set_aspect("equal", adjustable="datalim")
    plan.legend()

    def distance(stamps: Integers, points: Array, known: Integers, reference: Array) -> Array:
        return np.hypot(*(points - interpolate(stamps, known, reference)).T[:2])

    start = estimate[0][0]
    if truth is None:
        apart = distance(fixes[0], theirs, estimate[0], ours)
        print(f"\nThere is no truth. The estimate is {rms(apart):.2f} m RMS from the raw fixes.")
        errors.plot((fixes[0] - start) * 1e-9, apart, ".", markersize=3)
        errors.set_ylabel("distance from the fix (m)")
    else:
        true = truth.stamps, geodesy.geodetic_to_enu(truth.geodetic, origin)
        raw, fused = distance(fixes[0], theirs, *true), distance(estimate[0], ours, *true)
        gap = np.diff(fixes[0]).argmax()
        outage = (estimate[0] > fixes[0][gap]) & (estimate[0] < fixes[0][gap + 1])
        span = (fixes[0][gap : gap + 2] - start) * 1e-9
        print(
            f"\nHorizontal error, RMS:  raw fixes {rms(raw):.2f} m, "
            f" eskf {rms(fused[~outage]):.2f} m"
        )
        print(
            f"Through {span[1] - span[0]:.0f} s without GNSS, "
            f"eskf is at most {fused[outage].max():.2f} m off."
        )
        errors.plot((fixes[0] - start) * 1e-9, raw, ".", color="0.6", markersize=3)
        errors.plot((estimate[0] - start) * 1e-9, fused)
        errors.axvspan(*span, color="#e69f00", alpha=0.15, label="no GNSS")
        errors.set_ylabel("horizontal error (m)")
        errors.legend()
    errors.set(xlabel="time (s)", ylim=(0, None))
    figure.savefig(FOLDER / "demo.png", dpi=90)
    print(f"wrote {FOLDER / 'demo.png'}\n")


def main() -> int:
    started, options, truth = time.monotonic(), [], None
    FOLDER.mkdir(exist_ok=True)
    if len(sys.argv) > 1:
        path = Path(sys.argv[1]).expanduser()
    else:
        if command(["simulate", "drive", "--output", str(FOLDER)]):
            return 1
        path, truth = FOLDER / "bag", Truth(FOLDER / "truth.csv")
        options = ["--truth", str(FOLDER / "truth.csv")]
    with Bag(path) as bag:
        topics = discovery.find_topics(bag, {}, resolve())
        discovery.require(bag, topics, Role.IMU)
        fixes = recording.read_all(bag, {r: t for r, t in topics.items() if r == Role.GNSS})
    if importlib.util.find_spec("rclpy"):
        print(f"Playing {path} to eskf_node over DDS, at {RATE} times real time.", flush=True)
        estimate = run_live(path)
    else:
        print("There is no ROS here, so the demo runs offline, on the same engine as the node's.")
        estimate = run_offline(path)
    if len(estimate[0]):
        fixes = fixes[(fixes.values[:, 6] >= 0) & fixes.values[:, :2].any(axis=1)]
        compare(estimate, (fixes.stamps, np.nan_to_num(fixes.values[:, :3])), truth)
    else:
        print("With no fixes there is no track to compare; the report shows the attitude.")
    status = command(["replay", str(path), "--output", str(FOLDER / "report.html"), *options])
    print(
        f"Done in {time.monotonic() - started:.0f} s. Open {FOLDER / 'report.html'} in a browser."
    )
    return status


if __name__ == "__main__":
    try:
        sys.exit(main())
    except InputError as error:
        sys.exit(f"demo: {error}")
