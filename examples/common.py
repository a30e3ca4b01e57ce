"""The plot with which every example ends."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def plot_errors(time: Any, names: Sequence[str], errors: Any, stddevs: Any) -> None:
    """Print each column's RMS error, and plot it inside its 3σ bounds to SCRIPT.png."""
    figure = Figure(figsize=(8, 1 + 1.8 * len(names)), layout="constrained")
    axes, settled = figure.subplots(len(names), 1, sharex=True), slice(len(time) // 4, None)
    bounds = 3 * np.transpose(stddevs)
    for panel, name, error, bound in zip(axes, names, np.transpose(errors), bounds, strict=True):
        line = f"{name}: RMS error {np.sqrt(np.mean(error[settled] ** 2)):.3g}"
        panel.plot(time, error, linewidth=1)
        panel.set_title(f"error of {name}", fontsize=10)
        if np.isfinite(bound).all():
            line += f", {np.mean(np.abs(error) < bound):.1%} inside 3 sigma"
            panel.fill_between(time, -bound, bound, alpha=0.2, label="3σ")
            panel.set_ylim(np.array([-1.5, 1.5]) * bound[settled].max())
            panel.legend(loc="upper right")
        print(line)
    axes[-1].set_xlabel("time (s)")
    figure.savefig(f"{Path(sys.argv[0]).stem}.png", dpi=100)
