"""`kf_fusion play`."""

from __future__ import annotations

import argparse
import contextlib

import rclpy
from rclpy.signals import SignalHandlerOptions

from kf_fusion.cli import common
from kf_fusion.inertial.sample import Role
from kf_fusion.io import recording
from kf_fusion.io.bag import Bag
from kf_fusion.ros.player import Player


def run(arguments: argparse.Namespace) -> int:
    with Bag(arguments.bag) as bag:
        topics = recording.find_topics(bag, dict(arguments.topic))
        recording.require(bag, topics, Role.IMU)
        rclpy.init(args=arguments.ros_arguments, signal_handler_options=SignalHandlerOptions.NO)
        with contextlib.suppress(KeyboardInterrupt):
            player = Player(rclpy.create_node("kf_fusion_play"), bag, topics)
            for role, topic in topics.items():
                print(
                    common.printable(f"{topic} -> {player.publishers[role].topic_name}"), flush=True
                )
            if not player.wait(arguments.wait):
                common.announce("nothing subscribes to the IMU's topic; playing all the same")
            total = sum(bag.topics[topic].messages for topic in topics.values())
            with common.progress_bar(total, "play") as bar:
                player.play(arguments.rate, arguments.clock, bar.update)
        rclpy.try_shutdown()
        for note in bag.notes:
            common.announce(note)
    return 0
