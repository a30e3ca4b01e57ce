"""From kernels and records to machine code. Only the compiler's own process imports this."""

from __future__ import annotations

import ctypes
import functools
import re
import typing
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import extending, types

from kf_fusion.jit import kernels, shortcuts
from kf_fusion.jit.kernels import Record
from kf_fusion.jit.linker import MachineCode

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_DECLARATION = re.compile(r'^(?:declare [^@\n]*@"?([^("]+)|@"?([^ "]+)"? = external )', re.M)


class _RecordType(types.Record):
    """Numba's struct type, freed from NumPy's dtypes so that a field can be a tuple."""

    def __init__(self, cls: type[Record]) -> None:
        fields = [
            (name, {"type": _numba_type(hint), "offset": offset})
            for name, (hint, offset) in kernels.members(cls).items()
        ]
        super().__init__(fields, ctypes.sizeof(cls), True)
        self.python_class = cls
        self.name = f"{cls.__module__}.{cls.__name__}"

    def __repr__(self) -> str:
        return self.name

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype((np.void, self.size))

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.name, ()

    def can_convert_to(self, context: Any, other: Any) -> None:
        return None


@functools.cache
def _numba_type(hint: Any) -> Any:
    if isinstance(hint, np.dtype):
        return types.NestedArray(numba.from_dtype(hint.base), hint.shape)
    if typing.get_origin(hint) is tuple:
        return types.UniTuple(types.float64, len(typing.get_args(hint)))
    return _RecordType(hint) if issubclass(hint, Record) else numba.typeof(hint())


def record_at(kind: type[Record]) -> Any:
    """Make a kernel that gives the memory so many bytes into a record, as one of this kind."""
    result = _numba_type(kind)

    @extending.intrinsic
    def cast(typing_context: Any, record: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            start = builder.ptrtoint(values[0], values[1].type)
            address = builder.add(start, values[1])
            return builder.inttoptr(address, context.get_value_type(result))

        return result(record, offset), generate

    return cast


def _register_kernels() -> None:
    while kernels.overloads:
        function, choose = kernels.overloads.pop()

        def choose_and_register(*arguments: Any, _choose: Any = choose, **keywords: Any) -> Any:
            chosen = _choose(*arguments, **keywords)
            _register_kernels()  # any that were made in choosing
            return chosen

        extending.overload(function, jit_options=_OPTIONS, strict=False)(choose_and_register)


def _machine_code(result: Any) -> MachineCode:
    text = result.library.get_llvm_str()
    declared = (function or variable for function, variable in _DECLARATION.findall(text))
    _, _, (object_file, _) = result.library.serialize_using_object_code()
    return MachineCode(
        object_file,
        result.fndesc.llvm_cpython_wrapper_name,
        [name for name in declared if not name.startswith("llvm.") and text.count(name) > 1],
        # Every function that was linked in has an environment, and next to none uses it.
        {
            each.env_name: each.consts
            for each in result._find_referenced_environments()
            if text.count(each.env_name) > 1
        },
    )


def translate(function: Callable[..., Any], example: tuple[Any, ...], quick: bool) -> MachineCode:
    """Compile a kernel for arguments of the example's types. A process can do this once."""
    warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)
    extending.register_model(_RecordType)(extending.models.RecordModel)
    extending.typeof_impl.register(Record)(lambda value, _: _numba_type(value.__class__))
    _register_kernels()
    if quick:
        shortcuts.take(function.__qualname__)
    signature = tuple(map(numba.typeof, example))
    result = numba.njit(signature, nogil=True, **_OPTIONS)(function).overloads[signature]
    if result.library.has_dynamic_globals:
        raise TypeError("a kernel uses a large global array, whose address cannot be cached")
    return _machine_code(result)
