"""`eskf_node` over DDS with a 200 Hz IMU, 20 Hz wheels and 5 Hz GNSS, beside the release's."""

from __future__ import annotations

import contextlib

import numpy as np

from benchmarks.common import TREE, Comparison, drive, spread
from benchmarks.live import WARM_UP, LiveNode, Setup, Stretch, isolate
from kf_fusion.ros import optional

_ALONE, _AMONG_BONDS = "30 Hz", "30 Hz, among ten bonds"
# The setups of one group run together, and take turns to be sent samples.
_GROUPS = (
    {_ALONE: Setup(), _AMONG_BONDS: Setup(bonds=True)},
    {"30 Hz, no Numba": Setup(numba=False)},
    {"30 Hz, default executor": Setup(events_executor=False)},
    {"30 Hz, default executor, no Numba": Setup(numba=False, events_executor=False)},
    {"30 Hz, simulated time at 10×": Setup(speed=10.0)},
    {"200 Hz": Setup(publish_rate=0.0)},
)


def _latency(stretches: list[Stretch]) -> str:
    latencies = np.concatenate([stretch.latencies for stretch in stretches])
    return "latency {:.2f} ms, p99 {:.2f} ms".format(*np.percentile(latencies, (50, 99)) * 1e3)


def _compare(comparison: Comparison, setups: dict[str, Setup]) -> None:
    """Take the nodes in turn, several times over, since a machine's speed drifts."""
    trees, seconds = {"now": TREE, "release": comparison.release}, 3 if comparison.short else 8
    duration = comparison.rounds * (WARM_UP + seconds) * max(s.speed for s in setups.values())
    samples = drive(duration + 1, wheel_rate=20).samples
    with contextlib.ExitStack() as stack:
        nodes = {
            (name, version): stack.enter_context(LiveNode(tree, setup, samples))
            for name, setup in setups.items()
            for version, tree in trees.items()
        }
        for node in nodes.values():
            node.wait()
        rounds = [[node.send(seconds) for node in nodes.values()] for _ in range(comparison.rounds)]
        results = dict(zip(nodes, map(list, zip(*rounds, strict=True)), strict=True))
        cpu = {key: np.array([stretch.cpu for stretch in found]) for key, found in results.items()}
        for name in setups:
            ratio = spread(cpu[name, "now"] / cpu[name, "release"])
            print(f"  {name}: CPU over the release's {ratio}")
            for version in trees:
                key = name, version
                resident, anonymous = nodes[key].megabytes()
                alone = (
                    f"; over alone {spread(cpu[key] / cpu[_ALONE, version])}"
                    if name == _AMONG_BONDS
                    else ""
                )
                print(
                    f"    {version:8}{np.median(cpu[key]):6.1%} of a core, "
                    f"{np.mean([stretch.rate for stretch in results[key]]):.1f} outputs/s, "
                    f"{_latency(results[key])}, {resident:.0f} MB, "
                    f"{anonymous:.0f} of them anonymous{alone}",
                    flush=True,
                )


def main(comparison: Comparison) -> None:
    isolate()
    import rclpy

    rclpy.init()
    has_bonds = optional.find("bondpy.bondpy") is not None
    if not has_bonds:
        print("  bondpy is not installed, so the cost among bonds is not measured")
    for group in _GROUPS:
        _compare(
            comparison, {n: setup for n, setup in group.items() if has_bonds or not setup.bonds}
        )
    samples = drive(62, imu_rate=1000, wheel_rate=20).samples
    with LiveNode(TREE, Setup(publish_rate=0.0), samples) as node:
        node.wait()
        found = node.send(60)
    print(
        f"  1 kHz for 60 s: {found.samples - len(found.latencies)} of {found.samples} lost, "
        f"{found.cpu:.1%} of a core, {_latency([found])}"
    )
    rclpy.shutdown()
