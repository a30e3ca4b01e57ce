"""`kf_fusion play`."""

from __future__ import annotations

import argparse
import contextlib

from kf_fusion.cli import common
from kf_fusion.fusion.inputs import roles_of
from kf_fusion.io import discovery
from kf_fusion.ros.player import Player, player_node
from kf_fusion.sources.registry import SENSORS


def run(arguments: argparse.Namespace) -> int:
    roles = roles_of("mekf") if arguments.filter == "mekf" else SENSORS
    with common.open_recording(arguments.bag) as bag:
        parameters = common.given_parameters(arguments, bag, arguments.filter)
        for line in common.log_lines(bag):
            print(common.printable(line))
        topics = discovery.find_topics(bag, dict(arguments.topic), parameters, roles)
        discovery.require_clock(bag, topics)
        with contextlib.suppress(KeyboardInterrupt), player_node(arguments.ros_arguments) as node:
            player = Player(node, bag, topics, parameters)
            for topic, publishers in player.publishers.items():
                names = ", ".join(publisher.topic_name for publisher in publishers)
                print(common.printable(f"{topic} -> {names}"), flush=True)
            if not player.wait(arguments.wait):
                common.announce("no node has subscribed; playing all the same")
            total = sum(bag.topics[topic].messages for topic in player.publishers)
            with common.progress_bar(total, "play") as bar:
                player.play(arguments.rate, arguments.clock, bar.update)
        for note in bag.notes:
            common.announce(note)
    return 0
