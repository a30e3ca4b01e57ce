"""From machine code to a function that Python can call, without importing Numba.

Importing Numba would add over a fifth to a node's anonymous memory, for Python that compiled code
never uses. That code calls only libm, CPython and a few small C modules of Numba's, so those are
loaded alone. llvmlite links them, and Numba's own C wraps the result.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib.machinery
import importlib.metadata
import importlib.util
import os
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kf_fusion import packages

_OLDEST_NUMBA = (0, 58)
_PROCESSOR_SETTINGS = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX")


class MachineCode(NamedTuple):
    object_file: bytes
    entry: str  # the symbol of the function that takes Python's arguments
    imports: list[str]  # the symbols that it needs
    environments: dict[str, list[Any]]  # by symbol, the Python constants that it refers to


def _unpickle(address: int, size: int) -> Any:
    """Make the exception that a kernel raises. Numba's function for this would import Numba."""
    return pickle.loads(ctypes.string_at(address, size))


def _load_alone(name: str) -> Any:
    numba: Any = importlib.util.find_spec("numba")
    folder = Path(numba.submodule_search_locations[0], *name.split(".")[1:-1])
    spec: Any = importlib.machinery.PathFinder.find_spec(name, [str(folder)])
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    sys.modules.pop(name, None)  # so that Numba can still be imported as usual
    return module


@functools.cache
def _c_module(name: str) -> Any:
    if "numba" not in sys.modules:
        with contextlib.suppress(Exception):  # an ordinary import may work, or will say why not
            return _load_alone(name)
    packages.load_numba()
    return importlib.import_module(name)


@functools.cache
def _runtime() -> dict[str, int]:
    """Return the addresses of Numba's C functions, under the names that its code gives them."""
    addresses = {}
    for prefix, module in (
        ("numba_", "numba._helperlib"),
        ("numba_", "numba._dynfunc"),
        ("NRT_", "numba.core.runtime._nrt_python"),
    ):
        for name, address in _c_module(module).c_helpers.items():
            addresses[name] = addresses[prefix + name] = address
    return addresses


def _numba_version() -> str:
    try:
        return importlib.metadata.version("numba")
    except importlib.metadata.PackageNotFoundError:
        return packages.load_numba().__version__


def _llvm() -> Any:
    """Return llvmlite's binding, or raise if this process may not run the code that it links."""
    llvm = packages.load("llvmlite.binding")
    try:
        llvm.check_jit_execution()
    except OSError:
        raise packages.UnavailableError(
            "this process may not make memory executable, as under SELinux or systemd's "
            "MemoryDenyWriteExecute"
        ) from None
    return llvm


@functools.cache
def platform() -> str:
    """Return all that machine code depends on besides its source, or raise if none can run."""
    _runtime()
    version = _numba_version()
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_NUMBA:
        oldest = ".".join(map(str, _OLDEST_NUMBA))
        raise packages.UnavailableError(f"numba {version} is older than {oldest}")
    llvm = _llvm()
    processor = [llvm.get_process_triple(), llvm.get_host_cpu_name()]
    with contextlib.suppress(RuntimeError):  # LLVM cannot list them for every processor
        processor.append(llvm.get_host_cpu_features().flatten())
    versions = sys.implementation.cache_tag, np.__version__, version, llvm.llvm_version_info
    return str((versions, processor, [os.environ.get(name) for name in _PROCESSOR_SETTINGS]))


def link(code: MachineCode) -> Callable[..., Any]:
    """Return the compiled function. It does not check the types of its arguments."""
    llvm, functions = _llvm(), _c_module("numba._dynfunc")
    unpickle = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_int)(_unpickle)
    runtime = {**_runtime(), "numba_unpickle": ctypes.cast(unpickle, ctypes.c_void_p).value}
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    imports = llvm.parse_assembly("\n".join(f'declare void @"{name}"()' for name in code.imports))
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(imports, machine)
    for symbol in imports.functions:
        address = runtime.get(symbol.name) or llvm.address_of_symbol(symbol.name)
        if not address:  # LLVM would end the process
            raise LookupError(f"nothing provides {symbol.name}")
        engine.add_global_mapping(symbol, address)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
    engine.finalize_object()
    kept = [engine, unpickle]  # all that the code points to
    for name, constants in code.environments.items():
        environment = functions.Environment({})
        environment.consts.extend(constants)
        ctypes.c_void_p.from_address(engine.get_global_value_address(name)).value = id(environment)
        kept.append(environment)
    address, unused = engine.get_function_address(code.entry), functions.Environment({})
    return functions.make_function(sys.modules[__name__], "kernel", "", address, unused, kept)
