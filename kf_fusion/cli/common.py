"""What several subcommands do alike."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

from kf_fusion import parameters
from kf_fusion.analysis.comparison import Errors
from kf_fusion.fusion.messages import Problem
from kf_fusion.io import atomic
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


def write_text(path: Path, text: str) -> None:
    with atomic.replacing(path) as draft:
        draft.write_text(text, "utf-8", "replace")


def finding_line(finding: Problem) -> str:
    times = f" ({finding.count} times)" if finding.count > 1 else ""
    return f"{finding.severity.name.lower()}: {finding}{times}"


def error_lines(errors: Errors | None) -> list[str]:
    if errors is None:
        return []
    figures = "; ".join(f"{name}: {figure}" for name, figure in errors.figures().items())
    return [line for line in (figures and f"RMS error, {figures}", errors.remark) if line]
