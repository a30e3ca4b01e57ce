"""The serialised fast path against rclpy's own serialisation, and rosbags' for the other forms."""

import struct

import numpy as np
import pytest
from helpers import drive
from hypothesis import given
from hypothesis import strategies as st

from kf_fusion import fuse, interface, parameters, rotations
from kf_fusion.fusion.estimates import parts
from kf_fusion.inertial.sample import Role
from kf_fusion.io import wire
from kf_fusion.io.output_messages import OutputMessages

serialization = pytest.importorskip("rclpy.serialization")
pytest.importorskip("tf2_msgs")
from kf_fusion.ros.optional import message_class

frames = st.text(st.characters(min_codepoint=48, max_codepoint=0x24F), max_size=20)
stamps = st.integers(0, 2**31 * 10**9 - 1)
numbers = st.lists(st.floats(-1e30, 1e30), min_size=10, max_size=10)
USED = {Role.IMU: 10, Role.MAG: 3, Role.ATTITUDE: 4}


def fill(target, names, values):
    for name, value in zip(names, values, strict=True):
        setattr(target, name, value)


def get(source, names="xyz"):
    return [getattr(source, name) for name in names]


def typed(role, stamp, frame, v):
    """Return a message that holds the values, and the sample that it stands for."""
    m = message_class(interface.INPUTS[role].type)()
    fill(m.header.stamp, ("sec", "nanosec"), divmod(stamp, 10**9))
    m.header.frame_id, used = frame, USED.get(role, 6)
    if role == Role.IMU:
        fill(m.angular_velocity, "xyz", v[:3])
        fill(m.linear_acceleration, "xyz", v[3:6])
        fill(m.orientation, "xyzw", v[6:])
    elif role == Role.MAG:
        fill(m.magnetic_field, "xyz", v[:3])
    elif role == Role.ATTITUDE:
        fill(m.quaternion, "xyzw", v[:4])
    elif role == Role.GNSS:
        fill(m, ("latitude", "longitude", "altitude"), v[:3])
        m.position_covariance[::4], m.status.status = v[3:6], stamp % 5 - 2
        return m, (*v[:6], m.status.status, 0, 0, 0)
    elif role == Role.GNSS_VELOCITY:
        fill(m.twist.twist.linear, "xyz", v[:3])
        m.twist.covariance[[0, 7, 14]] = v[3:6]
    else:
        m.header.frame_id, m.child_frame_id = frame[::2], frame
        fill(m.twist.twist.linear, "xy", v[:2])
        m.twist.twist.angular.z, m.twist.covariance[[0, 7, 35]] = v[2], v[3:6]
    return m, (*v[:used], *[0] * (10 - used))


def parsed(topic, data):
    return serialization.deserialize_message(data, message_class(topic.type))


@pytest.mark.parametrize("role", interface.INPUTS)
@given(stamps, frames, numbers)
def test_inputs_both_ways(role, stamp, frame, values):
    message, sample = typed(role, stamp, frame, values)
    expected = (stamp, frame.encode(), sample)
    assert wire.decode(role, serialization.serialize_message(message)) == expected
    through_rclpy = parsed(interface.INPUTS[role], wire.encode(role, stamp, frame, sample))
    assert wire.decode(role, serialization.serialize_message(through_rclpy)) == expected


@pytest.fixture(scope="module")
def types():
    typesys = pytest.importorskip("rosbags.typesys")
    return typesys.get_typestore(typesys.Stores.ROS2_JAZZY)


@pytest.mark.parametrize("role", interface.INPUTS)
@given(stamps, frames, numbers)
def test_big_endian_and_ros1(types, role, stamp, frame, values):
    message, sample = typed(role, stamp, frame, values)
    kind = interface.INPUTS[role].type
    little = bytes(
        types.serialize_cdr(
            types.deserialize_cdr(serialization.serialize_message(message), kind), kind
        )
    )
    big = bytes(types.serialize_cdr(types.deserialize_cdr(little, kind), kind, little_endian=False))
    assert parsed(interface.INPUTS[role], big) == message
    assert wire.decode(role, big) == (stamp, frame.encode(), sample)
    assert wire.decode(role, types.cdr_to_ros1(little, kind), ros1=True) == (
        stamp,
        frame.encode(),
        sample,
    )


@given(stamps, st.lists(st.tuples(frames, frames), max_size=4), numbers)
def test_transforms_both_ways(stamp, links, values):
    pose = tuple(values[:7])
    message = parsed(interface.TF, wire.Transforms(*links)(stamp, *[pose] * len(links)))
    assert [(t.header.frame_id, t.child_frame_id) for t in message.transforms] == links
    for t in message.transforms:
        assert (*get(t.transform.translation), *get(t.transform.rotation, "xyzw")) == pose
    again = wire.decode_transforms(serialization.serialize_message(message))
    assert list(again) == [(stamp, *link, pose) for link in links]


@given(st.sampled_from(list(interface.INPUTS)), st.binary(max_size=30))
def test_garbage_raises_the_one_error(role, data):
    with pytest.raises(struct.error):
        wire.decode(role, b"\0\1\0\0" + data)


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
