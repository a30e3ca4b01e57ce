"""What several subcommands do alike."""

from __future__ import annotations

import argparse
import sys
from typing import Any

from tqdm import tqdm

from kf_fusion import parameters
from kf_fusion.io.parameter_file import gather


def given_parameters(arguments: argparse.Namespace, filter_name: str = "eskf") -> dict[str, Any]:
    """Return every parameter, as the files and then the assignments leave it."""
    return parameters.resolve(gather(arguments.params, arguments.assignments, filter_name))


def announce(text: str) -> None:
    print(f"kf_fusion: {text}", file=sys.stderr, flush=True)


def progress_bar(total: int, label: str) -> Any:
    """Return a bar that shows on a terminal only."""
    return tqdm(
        total=total, desc=label, unit=" samples", unit_scale=True, leave=False, disable=None
    )


def printable(text: str) -> str:
    """Keep control characters in a bag's names from reaching the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
