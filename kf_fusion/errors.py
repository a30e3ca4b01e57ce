"""Errors that are the input's fault, whose text is one line for the user."""

from __future__ import annotations

from typing import Any


class PicklableError(Exception):
    """The base of all our errors, which a process pool must be able to pass on.

    Python would unpickle one by calling its class with its text, whatever arguments that takes.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), self.args), vars(self)


def _restore(kind: type[Exception], arguments: tuple[Any, ...]) -> Exception:
    return kind.__new__(kind, *arguments)


class InputError(PicklableError, ValueError):
    """A file, a recording or an argument cannot be used."""


class ParameterError(InputError):
    """A parameter has an unknown name or a bad value."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(f"parameter {name} {reason}")
        self.name = name
