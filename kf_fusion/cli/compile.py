"""`kf_fusion compile`."""

from __future__ import annotations

import argparse

from kf_fusion import packages
from kf_fusion.errors import InputError
from kf_fusion.fusion.engine import Engine
from kf_fusion.interface import FILTERS
from kf_fusion.jit import compiler, kernels


def run(arguments: argparse.Namespace) -> int:
    if kernels.DISABLED:
        raise InputError("nothing can be compiled: NUMBA_DISABLE_JIT is set")
    if not kernels.AVAILABLE:
        packages.require("compile", ["numba"])
    for name in arguments.filter or FILTERS:
        print(f"{name}:", flush=True)
        with compiler.retrying():
            Engine(name, announce=lambda text: print(f"  {text}", flush=True))
        if faults := compiler.faults():
            raise InputError(faults[0])
        print("  in the cache", flush=True)
    return 0
