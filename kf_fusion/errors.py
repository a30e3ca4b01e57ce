"""Errors that are the input's fault, whose text is one line for the user."""

from __future__ import annotations


class InputError(ValueError):
    """A file, a recording or an argument cannot be used."""


class ParameterError(InputError):
    """A parameter has an unknown name or a bad value."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(f"parameter {name} {reason}")
        self.name = name
