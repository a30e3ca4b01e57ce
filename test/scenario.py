"""A bag replayed into a node, run both under launch_testing and under plain pytest."""

import numpy as np
from helpers import clean, write_bag
from probe import process, stamp_of, xyz, xyzw

from kf_fusion import fuse, geodesy, interface, rotations
from kf_fusion.io.parameter_file import format_parameters

RATE = 4


def write_parameters(name, folder):
    (folder / "parameters.yaml").write_text(format_parameters(clean(name).parameters, ""))
    return folder / "parameters.yaml"


def play(probe, name, folder):
    """Take a node that waits unconfigured through its lifecycle and a bag, and check it all."""
    simulation, node = clean(name), f"{name}_node"
    assert probe.state(node) == "unconfigured"
    assert probe.change(node, "configure")
    probe.send(simulation.samples[:40])
    probe.spin(1.2)
    assert probe.state(node) == "inactive"
    assert not any(probe.heard.values())
    assert probe.change(node, "activate")

    bag = write_bag(folder / "bag", simulation.samples)
    code = "import sys; from kf_fusion.cli.main import main; sys.exit(main())"
    words = ["play", bag, "--rate", RATE, "--ros-args", "-r", f"__ns:=/{probe.namespace}"]
    with process(code, words, folder / "play.log") as player:
        odometry = probe.odometry(simulation.stamps[-1])
        probe.until(lambda: player.poll() is not None)
    probe.spin(0.3)
    assert [stamp_of(message) for message in odometry] == simulation.stamps.tolist()
    check_outputs(probe, name, odometry[-1])
    assert probe.change(node, "deactivate", "cleanup", "shutdown")
    assert probe.state(node) == "finalized"


def check_outputs(probe, name, last):
    simulation, pose = clean(name), last.pose.pose
    assert (last.header.frame_id, last.child_frame_id) == ("map", "base_link")
    error = rotations.multiply(
        xyzw(pose.orientation), rotations.inverse(simulation.orientation[-1])
    )
    assert np.linalg.norm(rotations.to_rotation_vector(error)) < (5e-5 if name == "mekf" else 0.06)
    if name != "mekf":
        fix = probe.heard[interface.FILTERED_FIX][-1]
        place = geodesy.geodetic_to_enu(
            (fix.latitude, fix.longitude, fix.altitude), simulation.origin
        )
        assert np.linalg.norm((place - simulation.position[-1])[:2]) < 1.5
        assert abs(last.twist.twist.linear.x - np.linalg.norm(simulation.velocity[-1])) < 0.3

    upper, lower = (
        probe.links()[pair].transform for pair in (("map", "odom"), ("odom", "base_link"))
    )
    assert np.allclose(
        xyz(upper.translation) + rotations.rotate(xyzw(upper.rotation), xyz(lower.translation)),
        xyz(pose.position),
    )
    assert np.allclose(
        xyz(lower.translation), xyz(probe.heard[interface.LOCAL][-1].pose.pose.position)
    )
    # DDS may reorder the topics, so this is close to `replay` rather than equal to it.
    offline = fuse(simulation.samples, name, simulation.parameters)
    assert np.allclose(xyz(pose.position), offline.position[-1], atol=0.2)
