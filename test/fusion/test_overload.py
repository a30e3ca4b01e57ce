"""A node whose CPU cannot carry all of the bank's hypotheses."""

import numpy as np
from helpers import copied, during, seconds, vehicle

from kf_fusion import Engine, fuse
from kf_fusion.filters import protocol
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.realtime import RealTimeFeed
from kf_fusion.simulation.drive import road
from kf_fusion.sources.registry import Role

DRIVE = vehicle(road(wait=3), 30)


def disputed():
    """Return samples whose fixes are 0.5 s late and scatter from 15 to 25 s, and their arrivals."""
    samples = copied(DRIVE.samples)
    wild = during(samples, Role.GNSS, 15, 25)
    samples.values[wild, 0] += np.random.default_rng(0).normal(0, 8 / 111e3, wild.sum())
    arrivals = seconds(samples) + 0.5 * (samples.roles == Role.GNSS)
    order = np.argsort(arrivals, kind="stable")
    return samples[order], arrivals[order]


def on_a_processor(cost, heeded=True):
    """Return a node's lag, haste and position at each sample, if a hypothesis costs so many s."""
    core, spent, done, found = core_of(Engine()), [0.0], 0.0, []
    fill = core.fill

    def charged(arrays):
        fill(arrays)
        spent[0] += cost * max(core.description[protocol.COPIES], 1)

    core.fill = charged
    feed, position = RealTimeFeed(core, lambda: spent[0] * heeded), (0.0,) * 3
    samples, arrivals = disputed()
    for stamp, role, values, arrival in zip(
        samples.stamps.tolist(), samples.roles.tolist(), samples.values, arrivals, strict=True
    ):
        before = spent[0]
        feed.add(stamp, role, values)
        if count := len(feed.run()):
            position = feed.estimate(count - 1)[0][:3]
        done = max(done, arrival) + spent[0] - before
        found.append((done - arrival, core.settings.haste, *position))
    return np.array(found)


def test_a_slow_processor_gives_up_hypotheses_and_not_time():
    cost = 0.5 * 30 / len(DRIVE.samples)  # half a core for each
    assert on_a_processor(cost, heeded=False)[:, 0].max() > 2
    found = on_a_processor(cost)
    assert found[:, 0].max() < 0.5
    assert found[:, 1].max() > 0
    assert np.hypot(*(found[-1, 2:4] - DRIVE.position[-1, :2])) < 3


def test_a_processor_that_keeps_up_changes_nothing():
    found = on_a_processor(0.1 * 30 / len(DRIVE.samples))
    assert not found[:, 1].any()
    assert (found[-1, 2:] == fuse(disputed()[0]).position[-1]).all()
