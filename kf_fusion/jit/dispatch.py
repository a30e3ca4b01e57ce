"""Ways for a kernel to choose what to run: by a type, by a number, or by whether it is compiled."""

from __future__ import annotations

import ctypes
import functools
import typing
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from kf_fusion.jit.kernels import Array, Function, Record, array, kernel, overloads, record

INPUTS = 24  # the most that a filter can have: one for each role, and the extra ones
_SLOT = 144  # numbers in the largest record that a slot can hold

Stored = TypeVar("Stored", bound=Record)


def dispatch(prototype: Function) -> Function:
    """Make a kernel that follows the type of its first argument, a record or a named tuple."""
    implementations: dict[type, Any] = {}

    @functools.wraps(prototype)
    def generic(*arguments: Any) -> Any:
        return implementations[type(arguments[0])](*arguments)

    def choose(*types: Any) -> Any:
        return implementations[getattr(types[0], "python_class", None) or types[0].instance_class]

    overloads.append((generic, choose))
    vars(generic)["implementations"] = implementations
    return typing.cast(Function, generic)


def implements(generic: Any, kind: type) -> Callable[[Function], Function]:
    """Register a kernel as what a `dispatch` function does for one type."""

    def register(function: Function) -> Function:
        generic.implementations[kind] = function
        return function

    return register


def interpreted_as(numpy_form: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give a kernel that is written as loops a NumPy form, which is what Python then calls."""

    def register(loops: Function) -> Function:
        overloads.append((numpy_form, lambda *_: loops))
        vars(numpy_form)["loops"] = loops
        return typing.cast(Function, numpy_form)

    return register


def _link(case: int, function: Any, otherwise: Any) -> Any:
    @kernel
    def link(number: int, arguments: Any) -> Any:
        return function(*arguments) if number == case else otherwise(number, arguments)

    return link


def switch(cases: Mapping[int, Callable[..., Any]]) -> Callable[[int, tuple[Any, ...]], Any]:
    """Make a kernel that calls `cases[number](*arguments)`. The number must be among them."""

    def generic(number: int, arguments: tuple[Any, ...]) -> Any:
        return cases[number](*arguments)

    (_, first), *others = cases.items()
    chain = kernel(lambda number, arguments: first(*arguments))
    for case, function in others:
        chain = _link(int(case), function, chain)
    overloads.append((generic, lambda *_: chain))
    return generic


@record
class Slots(Record):
    """A record for each input, whose type depends on the input's role."""

    slots: Array = array(INPUTS, _SLOT)

    @functools.cached_property
    def views(self) -> dict[tuple[type, int], Any]:
        return {}


@functools.cache
def viewer(
    kind: type[Stored], start: int = 0, stride: int = 8 * _SLOT
) -> Callable[[Any, int], Stored]:
    """Make a kernel that gives a record's slot as a record of this type. Sizes are in bytes."""
    size = ctypes.sizeof(kind)
    if size > stride:
        raise TypeError(f"{kind.__name__} is too large for a slot")

    def view(slots: Slots, index: int) -> Any:
        found = slots.views.get((kind, index))
        if found is None:
            found = slots.views[kind, index] = kind(slots.data[start + index * stride :][:size])
        return found

    def choose(*_: Any) -> Any:
        from kf_fusion.jit.translation import record_at

        cast = record_at(kind)
        return lambda slots, index: cast(slots, start + index * stride)

    overloads.append((view, choose))
    return view
