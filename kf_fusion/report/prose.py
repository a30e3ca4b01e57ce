"""Text for the page: escaped, and turned from the clauses of a log line into sentences."""

from __future__ import annotations

import re
from html import escape

_LONGEST = 600  # characters; names in a bag may be any length
# A command between backticks, or a parameter with the value to give it.
_CODE = re.compile(r"`([^`]+)`|(?<=set )([\w.]+: (?:\[[^\]]*\]|[^\s,;]*[^\s,;.]))")
_NAME = re.compile(r"\S*[_./]\w|odom\b|map\b")  # which keeps its small letter


def text(value: object) -> str:
    return escape(str(value)[:_LONGEST])


def with_code(words: str) -> str:
    parts = _CODE.split(words[:_LONGEST])
    return "".join(
        f"<code>{text(part)}</code>" if i % 3 else text(part)
        for i, part in enumerate(parts)
        if part
    )


def sentences(message: str) -> list[str]:
    clauses = filter(None, re.split(r"; |\. (?=[A-Z])", message))
    return [
        with_code(c if _NAME.match(c) else c[0].upper() + c[1:]).rstrip(".") + "." for c in clauses
    ]
