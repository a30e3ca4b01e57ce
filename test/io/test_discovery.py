"""Topics whose type fits more than one role."""

import numpy as np
import pytest

pytest.importorskip("rosbags")

from kf_fusion import rotations
from kf_fusion.fusion.inputs import roles_of
from kf_fusion.interface import Topic
from kf_fusion.io import bag_writer, discovery, mcap
from kf_fusion.io.bag import Bag
from kf_fusion.io.message_types import BODIES, FIX, ODOMETRY
from kf_fusion.parameters import resolve
from kf_fusion.sources.registry import Role

QUATERNION = "geometry_msgs/msg/QuaternionStamped"
# A little-endian header with no stamp and an empty frame id, padded as a double needs.
HEADER = b"\0\1\0\0" + bytes(8) + b"\1" + bytes(7)
PERIOD = 0.05  # s


def odometry(heading, twist="body", sideways=0.0, position_unit=1.0):
    """Stand for 15 s, and then drive at 2 m/s through a bend of 0.2 rad."""
    speed = np.repeat([0.0, 2.0], 300)
    yaw = heading + np.cumsum(speed) / 3000
    orientation = rotations.from_euler(np.outer(yaw, (0, 0, 1)))
    body = np.outer(speed, (1, sideways, 0))
    world = rotations.rotate(orientation, body)
    quantities = {
        "position": np.cumsum(world, axis=0) * PERIOD * position_unit,
        "orientation": orientation,
        "vector": body if twist == "body" else world,
    }
    table = np.zeros((len(speed), len(BODIES[ODOMETRY])))
    for name, values in quantities.items():
        first = BODIES[ODOMETRY].index(f"{name}.x")
        table[:, first : first + values.shape[1]] = values
    return [HEADER + b"\1" + bytes(7) + row.astype("<f8").tobytes() for row in table]


def discover(folder, topics, name="eskf"):
    """Return the topics that a filter finds, and what it says of the others."""
    with bag_writer.open_bag(folder / "bag", mcap=True) as write:
        for (topic, kind), messages in topics.items():
            for stamp, data in enumerate(messages):
                write(Topic(topic, kind), stamp, data)
    with Bag(folder / "bag") as bag:
        found = discovery.find_topics(bag, {}, resolve(), roles_of(name))
        return found, "\n".join(discovery.unused(bag, found, {}, resolve(), name))


@pytest.mark.parametrize(
    ("motion", "is_wheels"),
    [
        ({"heading": 2.0}, True),
        ({"heading": 0.0}, True),
        ({"heading": 2.0, "sideways": 1.0}, True),
        ({"heading": 2.0, "position_unit": 0.0}, True),
        ({"heading": 2.0, "twist": "world"}, False),
        ({"heading": 0.0, "twist": "world"}, False),
        ({"heading": np.pi, "twist": "world"}, False),
        ({"heading": 2.0, "twist": "world", "position_unit": (1e-5, 0, 0)}, False),
    ],
)
def test_a_twist_in_the_worlds_axes_is_not_from_wheels(motion, is_wheels, tmp_path):
    topics = {("nav/odom", ODOMETRY): odometry(**motion), ("gps/fix", FIX): [b""]}
    found, unused = discover(tmp_path, topics)
    assert (Role.WHEEL in found) == is_wheels
    assert ("/nav/odom could have the role odometry (or pose)" in unused) != is_wheels


@pytest.mark.parametrize(
    ("topic", "role"), [("dvl/odom", "twist"), ("mavros/local_position/odom", "odometry")]
)
def test_a_name_may_tell_that_it_is_not_from_wheels(topic, role, tmp_path):
    found, unused = discover(tmp_path, {(topic, ODOMETRY): odometry(1.0)})
    assert not found
    assert f"could have the role {role}" in unused


@pytest.mark.parametrize("name", ["eskf", "complementary", "mekf"])
def test_only_the_mekf_guesses_at_a_star_tracker(name, tmp_path):
    found, unused = discover(tmp_path, {("sensor", QUATERNION): [b""]}, name)
    assert found == ({Role.ATTITUDE: "/sensor"} if name == "mekf" else {})
    assert ("could have the role heading (or attitude)" in unused) == (name != "mekf")


@pytest.mark.parametrize(
    ("choices", "given", "is_used"),
    [({}, {}, True), ({"heading": ""}, {}, False), ({}, {"attitude.topic": ""}, False)],
)
def test_a_quaternion_that_is_called_a_heading_is_one(choices, given, is_used, tmp_path):
    discover(tmp_path, {("gnss/heading", QUATERNION): [b""]})
    with Bag(tmp_path / "bag") as bag:
        found = discovery.find_topics(bag, choices, resolve(given))
    assert found == ({Role.HEADING: "/gnss/heading"} if is_used else {})


def test_many_topics_take_no_more_passes_than_one(tmp_path, monkeypatch):
    passes, batches = [], mcap.batches
    monkeypatch.setattr(mcap, "batches", lambda *given: passes.append(1) or batches(*given))
    first = odometry(0.0)[:1]
    names = ["wheel/odom", *(f"robot{i}/odom" for i in range(100))]
    _, unused = discover(tmp_path, {(name, ODOMETRY): first for name in names})
    assert (len(unused.splitlines()), len(passes)) == (100, 1)
