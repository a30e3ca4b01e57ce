"""`kf_fusion migrate`."""

from __future__ import annotations

import argparse
import textwrap

from kf_fusion.cli import common
from kf_fusion.io import atomic
from kf_fusion.io.migration import migrate
from kf_fusion.io.parameter_file import format_parameters

_TITLE = "For eskf_node, which replaces robot_localization's filters and navsat_transform."


def run(arguments: argparse.Namespace) -> int:
    atomic.refuse_to_overwrite(arguments.output, arguments.files)
    migration = migrate(arguments.files)
    lines = [
        common.printable(
            textwrap.fill(
                text, 96, initial_indent="- ", subsequent_indent="  ", break_long_words=False
            )
        )
        for text in migration.comments
    ]
    comment = "\n".join([_TITLE, *lines])
    common.write_text(arguments.output, format_parameters(migration.values, comment))
    print("\n".join([*lines, f"wrote {arguments.output}"]))
    return 0
