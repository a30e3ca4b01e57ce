"""`kf_fusion compile`."""

from __future__ import annotations

import argparse

from kf_fusion import packages
from kf_fusion.errors import InputError
from kf_fusion.fusion.engine import Engine
from kf_fusion.interface import FILTERS
from kf_fusion.jit import compiler, kernels


def run(arguments: argparse.Namespace) -> int:
    if not kernels.AVAILABLE:
        if kernels.ABSENCE and not kernels.ABSENCE.installed:
            packages.require("compile", ["numba"])
        reason = kernels.ABSENCE or "NUMBA_DISABLE_JIT is set"
        raise InputError(f"nothing can be compiled: {reason}")
    for name in arguments.filter or FILTERS:
        print(f"{name}:", flush=True)
        Engine(name, announce=lambda text: print(f"  {text}", flush=True))
        if faults := compiler.faults():
            raise InputError(faults[0])
        print("  in the cache", flush=True)
    return 0
