"""One source for the engine, compiled by Numba where it is installed and interpreted elsewhere.

* `kernel` marks a function that compiled code may call. Python can still call it as it is.
* `record` makes a mutable struct out of an annotated class. Python and kernels share its
  memory, which is one flat block, so a snapshot of a whole filter is one copy.

Kernels keep small vectors in tuples, which are fast both ways, and matrices in arrays.
`kf_fusion.jit.compiler` turns the outermost kernel into machine code.
"""

from __future__ import annotations

import ctypes
import functools
import os
import struct
import sys
import typing
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from kf_fusion import packages

if typing.TYPE_CHECKING:
    from numpy.typing import NDArray

    Array = NDArray[Any]  # of float64
    Integers = NDArray[Any]  # of int64
else:
    Array = Integers = np.ndarray

Function = TypeVar("Function", bound=Callable[..., Any])
RecordType = TypeVar("RecordType", bound="type[Record]")

_OLDEST_NUMBA = (0, 58)


def _import_numba() -> Any:
    """Return Numba, or raise `UnavailableError`."""
    # Numba's import fails beside a `coverage` older than 7.6.1, which colcon brings, but works
    # with none. It uses that package only to report the coverage of compiled lines.
    coverage = sys.modules.pop("coverage", None)
    sys.modules["coverage"] = None  # type: ignore[assignment]
    try:
        numba = packages.load("numba")
        packages.load("numba.extending")
    finally:
        del sys.modules["coverage"]
        if coverage is not None:
            sys.modules["coverage"] = coverage
    if numba.version_info.short < _OLDEST_NUMBA:
        oldest = ".".join(map(str, _OLDEST_NUMBA))
        raise packages.UnavailableError(f"numba {numba.__version__} is older than {oldest}")
    return numba


_numba: Any = None
ABSENCE: packages.UnavailableError | None = None  # why there is no Numba, if it is wanted
if os.environ.get("NUMBA_DISABLE_JIT", "0") == "0":
    try:
        _numba = _import_numba()
    except packages.UnavailableError as error:
        ABSENCE = error
AVAILABLE = _numba is not None
OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Let compiled code call a function."""
    if AVAILABLE:
        _numba.extending.register_jitable(**OPTIONS)(function)
    return function


def assign(target: Any, source: Any) -> None:
    """Do `target[...] = source`, which Numba itself takes seconds to compile."""
    target[...] = source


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
        return type(self)(memoryview(bytearray(self.data)))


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
    if AVAILABLE:
        made._numba_type_ = _RecordType(cls, {**hints, **arrays}, offsets)
    return cls


def _numba_type(hint: Any) -> Any:
    types = _numba.types
    if isinstance(hint, np.dtype):
        return types.NestedArray(_numba.from_dtype(hint.base), hint.shape)
    if typing.get_origin(hint) is tuple:
        return types.UniTuple(types.float64, len(typing.get_args(hint)))
    return _numba.typeof(hint())


if AVAILABLE:

    class _RecordType(_numba.types.Record):  # type: ignore[name-defined]
        """Numba's struct type, freed from NumPy's dtypes so that a field can be a tuple."""

        def __init__(self, cls: Any, hints: dict[str, Any], offsets: dict[str, int]) -> None:
            fields = [(n, {"type": _numba_type(hints[n]), "offset": offsets[n]}) for n in hints]
            super().__init__(fields, ctypes.sizeof(cls), True)
            self.python_class = cls
            self.name = f"{cls.__module__}.{cls.__name__}"

        @property
        def dtype(self) -> np.dtype[Any]:
            return np.dtype((np.void, self.size))

        @property
        def mangling_args(self) -> tuple[str, tuple[()]]:
            return self.name, ()

        def can_convert_to(self, context: Any, other: Any) -> None:
            return None

    _numba.extending.register_model(_RecordType)(_numba.core.datamodel.models.RecordModel)

    @_numba.extending.overload(assign)
    def _assign(target: Any, source: Any) -> Any:
        def element_by_element(target: Any, source: Any) -> Any:
            for index in np.ndindex(target.shape):
                target[index] = source[index]

        return element_by_element

    _numba.extending.typeof_impl.register(Record)(lambda value, _: value._numba_type_)
