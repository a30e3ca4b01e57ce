"""Bags that hold other estimates beside their sensors."""

from kf_fusion import interface
from kf_fusion.io import bag_writer, message_types, wire


def odometry(stamps, position, orientation):
    write = wire.writer(wire.ODOMETRY, "odom", "base_link")
    rows = zip(stamps.tolist(), position.tolist(), orientation.tolist(), strict=True)
    return message_types.ODOMETRY, [(t, write(t, *p, *q, b"", *[0] * 6, b"")) for t, p, q in rows]


def fixes(stamps, places, frame="base_link"):
    rows = zip(stamps.tolist(), places.tolist(), strict=True)
    return message_types.FIX, [(t, wire.encode_fix(t, frame, 0, p, b"", 0)) for t, p in rows]


def write_with(path, samples, topics, links=(), frames=None):
    """Record samples, other topics by name, and the poses of frames in base_link."""
    start = int(samples.stamps[0])
    with bag_writer.open_bag(path) as write:
        for child, pose in links:
            write(interface.TF_STATIC, start, wire.Transforms(("base_link", child))(start, pose))
        bag_writer.write_samples(write, samples, frames or {})
        for name, (kind, messages) in topics.items():
            for stamp, data in messages:
                write(interface.Topic(name, kind), stamp, data)
    return path
