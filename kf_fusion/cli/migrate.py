"""`kf_fusion migrate`."""

from __future__ import annotations

import argparse
import textwrap
from collections.abc import Iterable, Iterator

from kf_fusion.cli import common
from kf_fusion.io import atomic
from kf_fusion.io.parameter_file import format_parameters
from kf_fusion.migration.conversion import migrate

_TITLE = "For eskf_node, which replaces robot_localization's filters and navsat_transform."
_LAST_STEP = (
    "Start eskf_node in the place of their nodes, and put any input that your launch file "
    "remapped into these parameters."
)


def _listed(texts: Iterable[str]) -> Iterator[str]:
    """Wrap each text as an item of a list."""
    wrapper = textwrap.TextWrapper(96, "- ", "  ", break_long_words=False, break_on_hyphens=False)
    return (common.printable(wrapper.fill(text)) for text in texts)


def run(arguments: argparse.Namespace) -> int:
    atomic.refuse_to_overwrite(arguments.output, arguments.files)
    migration = migrate(arguments.files)
    comments = list(_listed(migration.comments))
    changes = ["Still to change:", *_listed([*migration.changes, _LAST_STEP])]
    comment = "\n".join([_TITLE, *comments, *changes])
    common.write_text(arguments.output, format_parameters(migration.values, comment))
    print("\n".join([*comments, f"wrote {arguments.output}", *changes]))
    return 0
