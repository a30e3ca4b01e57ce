"""A node with `publish_rate`, which takes its samples in batches: when it wakes, and what for."""

import bisect
import math
import threading
import time

import numpy as np
import pytest
from helpers import SECOND, drive

from kf_fusion import fuse, interface
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.inputs import usual_topic
from kf_fusion.fusion.realtime import BATCH
from kf_fusion.inertial.health import Event
from kf_fusion.io import wire
from kf_fusion.ros.polling import PollSchedule
from kf_fusion.sources.registry import Role

PERIOD, INTERVAL = SECOND // 200, SECOND // 30


def follow(arrivals):
    """Drive a schedule in simulated time; return the wakes, and how long each output waited."""
    rng, schedule = np.random.default_rng(0), PollSchedule(INTERVAL)
    taken, due, wake, wakes, waits = 0, 0, None, [], {}
    while taken < len(arrivals):
        now = arrivals[taken] if wake is None else wake + rng.uniform(5e-5, 1.5e-4)
        wakes.append(now)
        first, taken = taken, bisect.bisect_right(arrivals, now)
        for index in range(first, taken):
            if index * PERIOD >= due:
                due, waits[arrivals[index]] = due + INTERVAL, now - arrivals[index]
        wake = schedule.next_wake(now, (taken - 1) * PERIOD, due, PERIOD)
    return np.array(wakes), np.array(list(waits)), np.array(list(waits.values()))


def evenly(count, speed=1.0, start=0.0):
    step = PERIOD / SECOND / speed
    return list(start + step * (np.arange(count) + np.random.default_rng(1).uniform(0, 0.1, count)))


@pytest.mark.parametrize("speed", [0.3, 1.0, 1.02, 3.0, 10.0])
def test_no_output_waits_for_longer_than_one_sample_takes(speed):
    wakes, _, waits = follow(evenly(12000, speed))
    assert len(waits) == 1800
    assert waits.max() < PERIOD / SECOND / speed
    assert speed == 10 or len(wakes) < 1.4 * len(waits)


def test_a_paused_clock_costs_no_wakes_and_delays_nothing():
    wakes, _, waits = follow(evenly(1000) + evenly(1000, start=60.0))
    assert not ((wakes > 5.1) & (wakes < 60)).any()
    assert waits.max() < PERIOD / SECOND
    assert (wakes > 62).sum() < 1.4 * 90


@pytest.mark.parametrize("speed", [0.5, 0.95, 2.0, 10.0])
def test_a_change_of_speed_is_followed_at_once(speed):
    _, arrivals, waits = follow(evenly(1000) + evenly(4000, speed, start=5.0))
    assert waits.max() < INTERVAL / SECOND
    assert waits[arrivals > 5.1].max() < PERIOD / SECOND / speed


def test_polling_soon_resumes_after_a_driver_has_stalled():
    arrivals = np.array(evenly(6000))
    held = (arrivals > 1) & (arrivals % 0.7 < 0.03)  # these come together, and late
    wakes, _, waits = follow(np.sort(np.where(held, arrivals - arrivals % 0.7 + 0.03, arrivals)))
    assert np.percentile(waits, 99) < PERIOD / SECOND
    assert len(wakes) < 2 * len(waits)


@pytest.mark.parametrize("burst", [2, 4, 10])
def test_samples_that_come_in_bursts_do_not_wait_longer(burst):
    arrivals = [(1 + i // burst) * burst * PERIOD / SECOND + i * 1e-9 for i in range(6000)]
    wakes, _, waits = follow(arrivals)
    assert waits.max() < PERIOD / SECOND
    assert len(wakes) <= len(arrivals)


def messages_of(samples):
    rows = zip(samples.stamps.tolist(), map(Role, samples.roles), samples.values, strict=True)
    return [(t, role, wire.encode(role.source, t, "base_link", values)) for t, role, values in rows]


def stamps_due(stamps):
    ticks = stamps[0] + INTERVAL * np.arange(math.floor((stamps[-1] - stamps[0]) / INTERVAL) + 1)
    return stamps[np.searchsorted(stamps, ticks)]


@pytest.fixture
def probe():
    pytest.importorskip("rclpy")
    pytest.importorskip("tf2_msgs")
    from probe import Probe

    with Probe() as probe:
        yield probe


@pytest.fixture(params=["default", "fastest", "executable"])
def node(request, probe):
    """A node under simulated time, on each executor in turn, in a thread of its own."""
    from rclpy.executors import SingleThreadedExecutor

    from kf_fusion.ros.main import make_executor

    node, done = probe.start(publish_rate=30.0, use_sim_time=True), threading.Event()
    probe.executor.remove_node(node)
    make = SingleThreadedExecutor if request.param == "default" else make_executor
    (executor := make(context=probe.context)).add_node(node)

    def spin():
        while not done.is_set():
            if request.param == "executable" and not isinstance(executor, SingleThreadedExecutor):
                node.alarm.spin(executor, 0.05)
            else:
                executor.spin_once(timeout_sec=0.05)

    (thread := threading.Thread(target=spin)).start()
    yield node
    done.set()
    thread.join()
    executor.remove_node(node)


def test_rate_and_estimates_hold_through_a_pause_and_at_ten_times_the_speed(node, probe):
    from probe import stamp_of, xyz
    from rosgraph_msgs.msg import Clock

    samples = drive(8, imu_rate=200, wheel_rate=20).samples
    publishers = {Role(r): probe.publisher(usual_topic(Role(r))) for r in set(samples.roles)}
    clock = probe.publisher(interface.Topic("/clock", "rosgraph_msgs/msg/Clock"))
    intake, expected = node._configured.pipeline.intake, fuse(samples)
    due, messages = stamps_due(expected.stamps), iter(messages_of(samples))

    def play(speed, until):
        start, first = time.monotonic(), None
        for stamp, role, data in messages:
            first = first or stamp
            time.sleep(max(start + (stamp - first) / SECOND / speed - time.monotonic(), 0))
            publishers[role].publish(data)
            if role == Role.WHEEL:  # a clock that is coarser than the output, as Gazebo's is
                tick = Clock()
                tick.clock.sec, tick.clock.nanosec = divmod(stamp, SECOND)
                clock.publish(tick)
            if role == Role.IMU and stamp in due and until():
                return stamp
        return due[-1]

    paused = play(1, lambda: intake.polling)
    assert paused < due[-1]
    assert stamp_of(probe.odometry(paused)[-1]) == paused  # nothing is held back
    probe.until(lambda: not intake.polling)
    heard = probe.odometry(play(10, lambda: False))
    assert [stamp_of(message) for message in heard] == due.tolist()
    positions = [xyz(message.pose.pose.position) for message in heard]
    # DDS may reorder the topics, so this is close to `fuse` rather than equal to it.
    errors = np.linalg.norm(positions - expected.position[np.isin(expected.stamps, due)], axis=1)
    assert np.median(errors) < 0.02
    assert not core_of(node._configured.engine).counts()[:, Event.IMU_SILENT].any()


def test_the_executor_sleeps_while_hidden_samples_wait(probe):
    from rclpy.executors import SingleThreadedExecutor

    node = probe.start()
    probe.executor.remove_node(node)
    (executor := SingleThreadedExecutor(context=probe.context)).add_node(node)
    imu, intake = probe.publisher(usual_topic(Role.IMU)), node._configured.pipeline.intake
    intake._sleep_until(time.monotonic() + 60)
    imu.publish(messages_of(drive().samples[:1])[0][2])
    waits, subscriptions = [], type(node).subscriptions
    with pytest.MonkeyPatch.context() as patch:
        counted = property(lambda self: waits.append(1) or subscriptions.fget(self))
        patch.setattr(type(node), "subscriptions", counted)
        for _ in range(4):
            executor.spin_once(timeout_sec=0.05)
    executor.remove_node(node)
    assert len(waits) < 20
    assert intake.topics[0].has_sample()


def test_a_burst_starves_nothing_and_is_no_dropout(node, probe, monkeypatch):
    from lifecycle_msgs.srv import GetState

    samples = drive(8, imu_rate=200, wheel_rate=20).samples
    samples = samples[np.isin(samples.roles, (Role.IMU, Role.WHEEL))][:1000]
    publishers = {Role(r): probe.publisher(usual_topic(Role(r))) for r in set(samples.roles)}
    client = probe.node.create_client(GetState, "eskf_node/get_state")
    probe.until(client.service_is_ready)
    core, intake = core_of(node._configured.engine), node._configured.pipeline.intake
    consume, sent, taken, at_request = intake._consume, threading.Event(), [], []

    def stall(batch, now):
        sent.wait(60)
        taken.extend(batch)
        time.sleep(2e-4 * len(batch))  # as on a slow computer
        return consume(batch, now)

    (service,) = (each for each in node.services if each.srv_name.endswith("get_state"))
    answer = service.callback
    monkeypatch.setattr(intake, "_consume", stall)
    service.callback = lambda *arguments: at_request.append(len(taken)) or answer(*arguments)
    for _, role, data in messages_of(samples):
        publishers[role].publish(data)
    reply = client.call_async(GetState.Request())
    sent.set()
    probe.until(lambda: reply.done() and core.counts()[:, Event.RECEIVED].sum() == len(samples))
    assert at_request[0] < 8 * BATCH
    assert not core.counts()[:, [Event.IMU_SILENT, Event.AHEAD, Event.TOO_LATE]].any()
