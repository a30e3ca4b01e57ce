"""The serialised fast path against rclpy's own serialisation, and rosbags' for the other forms."""

import functools
import struct

import numpy as np
import pytest
from helpers import drive
from hypothesis import given, settings
from hypothesis import strategies as st

from kf_fusion import fuse, interface, parameters, rotations
from kf_fusion.fusion.estimates import parts
from kf_fusion.inertial.sample import WIDTH
from kf_fusion.interface import Topic
from kf_fusion.io import wire
from kf_fusion.io.output_messages import OutputMessages
from kf_fusion.sources.registry import SENSORS, Role
from kf_fusion.sources.source import components

serialization = pytest.importorskip("rclpy.serialization")
pytest.importorskip("tf2_msgs")
from kf_fusion.ros.optional import message_class

frames = st.text(st.characters(min_codepoint=48, max_codepoint=0x24F), max_size=20)
stamps = st.integers(0, 2**31 * 10**9 - 1)
numbers = st.lists(st.floats(-1e30, 1e30), min_size=WIDTH, max_size=WIDTH)


def fill(target, names, values):
    for name, value in zip(names, values, strict=True):
        setattr(target, name, value)


def get(source, names="xyz"):
    return [getattr(source, name) for name in names]


CASES = [(role, kind) for role in SENSORS for kind in role.source.types]
# Where rclpy's classes keep each quantity, by their own field names.
PATHS = {
    "position": ("pose.pose.position", "pose.position", "point"),
    "orientation": ("pose.pose.orientation", "pose.orientation", "orientation", "quaternion"),
    "vector": ("twist.twist.linear", "twist.linear", "vector", "magnetic_field"),
    "angular_velocity": ("twist.twist.angular", "twist.angular", "angular_velocity"),
    "acceleration": ("linear_acceleration",),
}
COVARIANCES = {
    "position": (("pose.covariance", 0), ("position_covariance", 0)),
    "orientation": (("pose.covariance", 3), ("orientation_covariance", 0)),
    "vector": (("twist.covariance", 0), ("magnetic_field_covariance", 0)),
    "angular_velocity": (("twist.covariance", 3), ("angular_velocity_covariance", 0)),
    "acceleration": (("linear_acceleration_covariance", 0),),
}
SCALARS = {"pressure": "fluid_pressure", "pressure_variance": "variance"}
SCALARS |= {"position.x": "latitude", "position.y": "longitude", "position.z": "altitude"}
FLOATS = {"range_variance": "variance"} | {n: n for n in ("range", "min_range", "max_range")}


def reach(message, path):
    return functools.reduce(lambda part, name: getattr(part, name, None), path.split("."), message)


def store(m, name, value):
    """Put one component into a message, and return what the message then holds of it."""
    quantity, _, axis = name.partition(".")
    if name == "status":
        m.status.status = int(value) % 5 - 2
        return m.status.status
    if hasattr(m, FLOATS.get(name, "")):
        setattr(m, FLOATS[name], value := float(np.float32(value)))
        return value
    if hasattr(m, SCALARS.get(name, "")):
        setattr(m, SCALARS[name], value)
        return value
    for path in PATHS.get(quantity, ()):
        if (part := reach(m, path)) is not None:
            setattr(part, axis, value)
            return value
    for path, start in COVARIANCES.get(quantity.removesuffix("_variance"), ()):
        if quantity.endswith("_variance") and (matrix := reach(m, path)) is not None:
            matrix[(start + "xyz".index(axis)) * (round(len(matrix) ** 0.5) + 1)] = value
            return value
    return 0


def typed(role, kind, stamp, frame, values):
    """Return a message that holds the values, and the sample that it stands for."""
    m = message_class(kind)()
    fill(m.header.stamp, ("sec", "nanosec"), divmod(stamp, 10**9))
    m.header.frame_id = frame
    if hasattr(m, "child_frame_id"):
        m.header.frame_id, m.child_frame_id = frame[::2], frame
    elif hasattr(m, "pose") or hasattr(m, "point"):
        frame = ""  # it names the world, and not the sensor
    held = [store(m, *each) for each in zip(components(role.source.fields), values, strict=False)]
    return m, (stamp, frame.encode(), (*held, *[0] * (WIDTH - len(held))))


def parsed(topic, data):
    return serialization.deserialize_message(data, message_class(topic.type))


@pytest.mark.parametrize(("role", "kind"), CASES)
@settings(max_examples=20)
@given(stamps, frames, numbers)
def test_inputs_both_ways(role, kind, stamp, frame, values):
    message, expected = typed(role, kind, stamp, frame, [value or 1.0 for value in values])
    decode = wire.decoder(kind, role.source.fields)
    assert decode(serialization.serialize_message(message)) == expected
    ours = wire.encode(role.source, stamp, frame, expected[2], kind)
    assert decode(serialization.serialize_message(parsed(Topic("", kind), ours))) == expected


@pytest.fixture(scope="module")
def types():
    typesys = pytest.importorskip("rosbags.typesys")
    return typesys.get_typestore(typesys.Stores.ROS2_JAZZY)


@pytest.mark.parametrize(("role", "kind"), CASES)
@settings(max_examples=20)
@given(stamps, frames, numbers)
def test_big_endian_and_ros1(types, role, kind, stamp, frame, values):
    message, expected = typed(role, kind, stamp, frame, values)
    theirs = types.deserialize_cdr(serialization.serialize_message(message), kind)
    little = bytes(types.serialize_cdr(theirs, kind))
    big = bytes(types.serialize_cdr(theirs, kind, little_endian=False))
    assert parsed(Topic("", kind), big) == message
    assert wire.decoder(kind, role.source.fields)(big) == expected
    assert wire.decoder(kind, role.source.fields, True)(types.cdr_to_ros1(little, kind)) == expected


@given(stamps, st.lists(st.tuples(frames, frames), max_size=4), numbers)
def test_transforms_both_ways(stamp, links, values):
    pose = tuple(values[:7])
    message = parsed(interface.TF, wire.Transforms(*links)(stamp, *[pose] * len(links)))
    assert [(t.header.frame_id, t.child_frame_id) for t in message.transforms] == links
    for t in message.transforms:
        assert (*get(t.transform.translation), *get(t.transform.rotation, "xyzw")) == pose
    again = wire.decode_transforms(serialization.serialize_message(message))
    assert list(again) == [(stamp, *link, pose) for link in links]


@pytest.mark.parametrize("kind", Role.POSE.source.types)
def test_a_decoder_follows_a_change_of_either_frame(kind):
    decode = wire.decoder(kind, Role.POSE.source.fields, world=True)
    for sensor, world in [("a", "map"), ("a", "mop"), ("b", "mop"), ("b", "far/room"), ("", "m")]:
        stamp, frame, values = decode(wire.encode(Role.POSE.source, 7, sensor, [3.0], kind, world))
        assert (stamp, values[0]) == (7, 3.0)
        assert wire.frame_names(frame) == (sensor * kind.endswith("Odometry"), world)


@given(st.sampled_from(CASES), st.binary(max_size=30))
def test_garbage_raises_the_one_error(case, data):
    with pytest.raises(struct.error):
        wire.decoder(case[1], case[0].source.fields)(b"\0\1\0\0" + data)


@pytest.fixture(scope="module")
def estimates():
    return fuse(drive().samples[:900])


@given(frames, frames)
def test_outputs_say_what_the_estimate_says(estimates, map_name, base_name):
    names = {"map_frame": f"m{map_name}", "base_link_frame": f"b{base_name}"}
    messages, (keys, rows, descriptions) = (
        OutputMessages(parameters.resolve(names)),
        parts(estimates),
    )
    stamp, index = keys[-1].tolist()
    messages.load(stamp, rows[-1].tolist(), descriptions[index].tolist(), estimates.datum)
    filtered, local, imu, fix, tf = (
        parsed(topic, messages.makers[topic]()) for topic in interface.OUTPUTS
    )
    q = estimates.orientation[-1]
    assert (filtered.header.frame_id, filtered.child_frame_id) == tuple(names.values())
    assert filtered.header.stamp.sec * 10**9 + filtered.header.stamp.nanosec == estimates.stamps[-1]
    assert np.array_equal(get(filtered.pose.pose.position), estimates.position[-1])
    assert np.array_equal(filtered.pose.covariance, estimates.pose_covariance[-1].ravel())
    assert np.allclose(
        rotations.rotate(q, get(filtered.twist.twist.linear)), estimates.velocity[-1]
    )
    assert np.array_equal(get(local.pose.pose.position), estimates.local_position[-1])
    assert np.array_equal(get(imu.orientation, "xyzw"), q)
    assert imu.linear_acceleration.z == pytest.approx(9.8, abs=0.5)
    assert np.allclose(
        get(fix, ("latitude", "longitude", "altitude")), estimates.geodetic[-1], rtol=1e-13
    )
    upper, lower = (t.transform for t in tf.transforms)
    chained = get(upper.translation) + rotations.rotate(
        get(upper.rotation, "xyzw"), get(lower.translation)
    )
    assert np.allclose(chained, estimates.position[-1])


@pytest.mark.parametrize(("role", "kind"), CASES)
@pytest.mark.parametrize("form", ["little", "big", "ros1"])
def test_many_at_once_and_ros1_as_cdr(role, kind, form):
    typesys = pytest.importorskip("rosbags.typesys")
    store, fields = typesys.get_typestore(typesys.Stores.ROS2_JAZZY), role.source.fields
    rows = np.random.default_rng(0).uniform(1, 9, (3, WIDTH)).tolist()
    made = [typed(role, kind, 10**18 + i, f, rows[i]) for i, f in enumerate(("imu", "imu", "gps"))]
    messages = [serialization.serialize_message(message) for message, _ in made]
    if form == "ros1":
        messages = [bytes(store.cdr_to_ros1(data, kind)) for data in messages]
        assert parsed(Topic("", kind), wire.from_ros1(kind, messages[0])) == made[0][0]
    elif form == "big":
        read = (store.deserialize_cdr(data, kind) for data in messages)
        messages = [bytes(store.serialize_cdr(m, kind, little_endian=False)) for m in read]
    assert wire.decode_alike(kind, fields, messages, form == "ros1") is None  # two frames
    assert wire.decode_alike(kind, fields, [messages[0][:20]], form == "ros1") is None
    if not kind.endswith(("NavSatFix", "Range")):
        stamps, frame, values = wire.decode_alike(kind, fields, messages[:2], form == "ros1")
        found = [(stamp, frame, tuple(row)) for stamp, row in zip(stamps, values, strict=True)]
        assert found == [sample for _, sample in made[:2]]
