"""Kernels, which are functions that compiled code may call, and records, which hold their state.

Kernels keep small vectors in tuples, which are fast both ways, and matrices in arrays.
"""

from __future__ import annotations

import ctypes
import functools
import os
import struct
import typing
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from kf_fusion import packages
from kf_fusion.jit import snapshot

if typing.TYPE_CHECKING:
    from numpy.typing import NDArray

    Array = NDArray[Any]  # of float64
    Integers = NDArray[Any]  # of int64
else:
    Array = Integers = np.ndarray

Function = TypeVar("Function", bound=Callable[..., Any])
RecordType = TypeVar("RecordType", bound="type[Record]")

DISABLED = os.environ.get("NUMBA_DISABLE_JIT", "0") != "0"
AVAILABLE = not DISABLED and packages.is_installed("numba")
if AVAILABLE:
    snapshot.take()  # before any module with kernels or records has run

# Each function that compiled code may call, and what chooses the Python to compile for it, given
# Numba's types of the arguments. Only the compiler's own process has Numba, and reads this.
overloads: list[tuple[Callable[..., Any], Callable[..., Any]]] = []


def kernel(function: Function) -> Function:
    """Let compiled code call a function."""
    overloads.append((function, lambda *_, **__: function))
    return function


def assign(target: Any, source: Any) -> None:
    """Do `target[...] = source`, which Numba itself takes seconds to compile."""
    target[...] = source


def _assign_elements(target: Any, source: Any) -> None:
    for index in np.ndindex(target.shape):
        target[index] = source[index]


overloads.append((assign, lambda *_: _assign_elements))


@kernel
def number(member: int) -> int:
    """Do `int(member)` for a member of an IntEnum, which Numba cannot."""
    return member + 0


class Record(ctypes.Structure):
    """Base of the classes given to `record`. A new record is all zeros.

    Its fields are views of `data`, not of the record: a cycle through an array is never collected.
    """

    data: memoryview  # Numba finds the record's memory under this name

    def __new__(cls, data: memoryview | None = None) -> Any:
        if data is None:
            data = memoryview(bytearray(ctypes.sizeof(cls)))
        made = cls.from_buffer(data)
        made.data = data
        return made

    def __init__(self, data: memoryview | None = None) -> None:
        pass

    @functools.cached_property
    def memory(self) -> Array:
        """A writable view of the whole record."""
        return np.frombuffer(self.data, np.float64)

    def __deepcopy__(self, memo: dict[int, Any]) -> Record:
        return _from_bytes(type(self), self.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (type(self), bytes(self.data))


def _from_bytes(cls: type[Record], data: bytes | memoryview) -> Record:
    return cls(memoryview(bytearray(data)))


def array(*shape: int, dtype: type = np.float64) -> Any:
    """Declare the shape of a record's array field."""
    return np.dtype((dtype, shape))


def _tuple_field(offset: int, length: int) -> property:
    read, write = struct.Struct(f"{offset}x{length}d"), struct.Struct(f"{length}d").pack_into
    return property(read.unpack_from, lambda self, to: write(self, offset, *to))


def _array_field(offset: int, layout: np.dtype[Any]) -> Any:
    return functools.cached_property(lambda self: np.frombuffer(self.data, layout, 1, offset)[0])


def _record_field(offset: int, cls: type[Record]) -> Any:
    end = offset + ctypes.sizeof(cls)
    return functools.cached_property(lambda self: cls(self.data[offset:end]))


_SCALARS: dict[Any, Any] = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_bool}


def record(cls: RecordType) -> RecordType:
    """Lay out a class whose fields are scalars, tuples of floats, `array`s or other records."""
    made: Any = cls
    hints = {n: hint for n, hint in typing.get_type_hints(cls).items() if n != "data"}
    arrays = {name: vars(cls)[name] for name in hints if name in vars(cls)}

    def storage(name: str) -> tuple[str, Any]:
        hint = hints[name]
        if name in arrays:
            return f"_{name}", ctypes.c_double * (arrays[name].itemsize // 8)
        if typing.get_origin(hint) is tuple:
            return f"_{name}", ctypes.c_double * len(typing.get_args(hint))
        return (name, _SCALARS[hint]) if hint in _SCALARS else (f"_{name}", hint)

    made._fields_ = [storage(name) for name in hints]
    offsets = {name: getattr(cls, storage(name)[0]).offset for name in hints}
    for name, hint in hints.items():
        if name in arrays:
            field = _array_field(offsets[name], arrays[name])
        elif typing.get_origin(hint) is tuple:
            field = _tuple_field(offsets[name], len(typing.get_args(hint)))
        elif hint not in _SCALARS:
            field = _record_field(offsets[name], hint)
        else:
            continue
        setattr(cls, name, field)
        if isinstance(field, functools.cached_property):
            field.__set_name__(cls, name)
    made._members_ = {name: (arrays.get(name, hints[name]), offsets[name]) for name in hints}
    return cls


def members(cls: type[Record]) -> dict[str, tuple[Any, int]]:
    """Return each field's type, which for an array is a NumPy dtype, and its offset in bytes."""
    return vars(cls)["_members_"]
