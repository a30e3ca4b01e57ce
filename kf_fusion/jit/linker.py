"""From machine code to a function that Python can call, without importing Numba.

Numba's Python is 20 MB that compiled code never uses. That code calls only libm, CPython and a few
small C modules of Numba's, so those are loaded alone, and llvmlite links them.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib.machinery
import importlib.metadata
import importlib.util
import mmap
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
_VARARGS_AND_KEYWORDS = 3  # CPython's METH_VARARGS | METH_KEYWORDS

_kept: list[Any] = []  # all that linked code points to


class MachineCode(NamedTuple):
    object_file: bytes
    entry: str  # the symbol of the function that takes Python's arguments
    imports: list[str]  # the symbols that it needs
    environments: dict[str, list[Any]]  # by symbol, the Python constants that it refers to


class _Method(ctypes.Structure):
    """CPython's PyMethodDef."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


@ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_int)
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
    return {**addresses, "numba_unpickle": ctypes.cast(_unpickle, ctypes.c_void_p).value}


def _numba_version() -> str:
    try:
        return importlib.metadata.version("numba")
    except importlib.metadata.PackageNotFoundError:
        return packages.load_numba().__version__


def _release_llvm() -> None:
    """Give back LLVM's pages, which are 50 to 100 MB. Any that is needed again is read again."""
    if sys.platform != "linux":
        return
    folder = os.path.realpath(packages.load("llvmlite").__path__[0])
    madvise = ctypes.CDLL(None).madvise
    madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    with contextlib.suppress(OSError):
        text = Path("/proc/self/smaps").read_text(errors="replace")
        mappings = r"^(\w+)-(\w+) r-[-x]p \S+ \S+ \S+ +(.*)\n(?:.*\n)*?Anonymous: +(\d+)"
        for start, end, path, changed in re.findall(mappings, text, re.M):
            # A page that the loader has changed cannot be read again from the file.
            if changed == "0" and (path.startswith(folder) or "/libLLVM" in path):
                madvise(int(start, 16), int(end, 16) - int(start, 16), mmap.MADV_DONTNEED)


@functools.cache
def platform() -> str:
    """Return all that machine code depends on besides its source, or raise if none can run."""
    _runtime()
    version = _numba_version()
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_NUMBA:
        oldest = ".".join(map(str, _OLDEST_NUMBA))
        raise packages.UnavailableError(f"numba {version} is older than {oldest}")
    llvm = packages.load("llvmlite.binding")
    processor = [llvm.get_process_triple(), llvm.get_host_cpu_name()]
    with contextlib.suppress(RuntimeError):  # LLVM cannot list them for every processor
        processor.append(llvm.get_host_cpu_features().flatten())
    _release_llvm()
    versions = sys.implementation.cache_tag, np.__version__, version, llvm.llvm_version_info
    return str((versions, processor, [os.environ.get(name) for name in _PROCESSOR_SETTINGS]))


def link(code: MachineCode) -> Callable[..., Any]:
    """Return the compiled function. It does not check the types of its arguments."""
    llvm, runtime = packages.load("llvmlite.binding"), _runtime()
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
    for name, constants in code.environments.items():
        environment = _c_module("numba._dynfunc").Environment({})
        environment.consts.extend(constants)
        ctypes.c_void_p.from_address(engine.get_global_value_address(name)).value = id(environment)
        _kept.append(environment)
    method = _Method(b"kernel", engine.get_function_address(code.entry), _VARARGS_AND_KEYWORDS)
    _kept.extend((engine, method))
    _release_llvm()
    new_function = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)
    return new_function(("PyCFunction_NewEx", ctypes.pythonapi))(ctypes.byref(method), None, None)
