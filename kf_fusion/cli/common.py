"""What several subcommands do alike."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

from kf_fusion import parameters
from kf_fusion.analysis.comparison import Errors
from kf_fusion.analysis.scoring import Score, Scores
from kf_fusion.fusion.messages import Problem
from kf_fusion.io import atomic, flight_logs
from kf_fusion.io.bag import Bag
from kf_fusion.io.flight_logs.log import FlightLog
from kf_fusion.io.parameter_file import gather


def open_recording(path: Path) -> Bag:
    log = flight_logs.format_of(path)
    return FlightLog(path, log) if log else Bag(path)


def given_values(arguments: argparse.Namespace, bag: Bag, filter_name: str) -> dict[str, Any]:
    """Return the parameters that the recording, then the files, and then the assignments set."""
    given = gather(arguments.params, arguments.assignments, filter_name, beneath=bag.inputs)
    return bag.completed(given, dict(arguments.topic))


def given_parameters(
    arguments: argparse.Namespace, bag: Bag, filter_name: str = "eskf"
) -> dict[str, Any]:
    """Return the same, with the defaults of all the other parameters."""
    return parameters.resolve(given_values(arguments, bag, filter_name))


def log_lines(bag: Bag) -> list[str]:
    return [f"log: {remark}" for remark in bag.remarks]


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
    lines = [
        f"{measure}, " + "; ".join(f"{name}: {figure}" for name, figure in figures.items())
        for measure, figures in errors.scores().items()
        if figures
    ]
    return lines + [errors.remark] * bool(errors.remark)


def score_lines(scores: Scores) -> list[str]:
    """Give our errors and, beside any recorded estimates, all that they are compared by."""

    def motion(score: Score) -> list[str]:
        figures = "; ".join(f"{name}: {value}" for name, value in score.motion.items())
        return [figures] * bool(figures and scores.recorded)

    ours = scores.ours
    lines = [*error_lines(ours.errors), *motion(ours), *ours.remarks]
    lines += [f"in odom, {line}" for line in motion(scores.odom)]
    for each in scores.recorded:
        own = [*error_lines(each.errors), *motion(each), *each.remarks]
        lines += [f"{each.name}, as recorded:", *(f"  {line}" for line in own)]
    return lines
