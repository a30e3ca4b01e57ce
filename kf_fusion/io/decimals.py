"""Rows of numbers as text, exactly as `%.12g` writes them, but a whole array at a time.

Each number is put together from tables, as four words of eight characters: what comes before its
digits, and then three groups of four digits. Unused characters are NUL, and are deleted at the end.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from kf_fusion.jit.kernels import Array, Integers

_WORD = np.dtype("<u8")
_WORDS, _GROUP = 4, 10**4
_DIGITS = 12
_EXPONENTS = np.arange(-99, 100)  # those of two digits; Python writes the other numbers
_FIXED = (_EXPONENTS >= -4) & (_EXPONENTS < _DIGITS)  # written with no exponent
_SCALES = np.array([float(f"1e{_DIGITS - 1 - exponent}") for exponent in _EXPONENTS])
_NEAR_TIE = 0.499  # scaling is inexact, so Python rounds what lies this close to half a digit
_WHOLE = 5  # a group's digits before the point, if the point comes in a later group
_ROWS = 1024  # at a time, which stay in the processor's cache


def _words(texts: Iterable[str], count: int = 1) -> Integers:
    return np.array([text.encode() for text in texts], f"S{8 * count}").view(_WORD)


@functools.cache
def _groups() -> Integers:
    """Return the text of a group by its digits before the point, whether it is last, and value."""
    digits = np.arange(_GROUP)[:, None] // (1000, 100, 10, 1) % 10
    matters = np.cumsum(digits[:, ::-1], axis=1)[:, ::-1] > 0  # it or a later digit is not zero
    table = np.zeros((_WHOLE + 1, 2, _GROUP, 8), np.uint8)
    for before, is_last in np.ndindex(table.shape[:2]):
        kept = matters | (np.arange(4) < before) | (not is_last)
        text = np.where(kept, digits + ord("0"), 0)
        if 0 < before < _WHOLE:
            has_point = kept[:, before] if before < 4 else not is_last
            text = np.insert(text, before, np.where(has_point, ord("."), 0), axis=1)
        table[before, is_last, :, : text.shape[1]] = text
    return table.view(_WORD).ravel()


@functools.cache
def _by_exponent(separator: str) -> tuple[Integers, Integers, Integers]:
    """Return each exponent's prefix for both signs, its suffix, and its places in `_groups`."""
    forms = list(zip(_EXPONENTS.tolist(), _FIXED, strict=True))
    zeros = ["0." + "0" * (-1 - e) if fixed and e < 0 else "" for e, fixed in forms]
    prefixes = _words(separator + sign + text for text in zeros for sign in ("", "-"))
    suffixes = _words("" if fixed else f"\0\0\0\0e{e:+03d}" for e, fixed in forms)
    before = np.where(_FIXED, _EXPONENTS + 1, 1) - np.array([[0], [4], [8]])
    return prefixes, suffixes, before.clip(0, _WHOLE) * 2 * _GROUP


def _cells(values: Array, separator: str) -> Integers:
    """Return the words of each row of numbers, each number after a separator. NaN is empty."""
    prefixes, suffixes, places = _by_exponent(separator)
    flat, groups = values.ravel(), _groups()
    size = np.abs(flat)
    ordinary = (size > 1e-98) & (size < 1e98)
    size = np.where(ordinary, size, 1.0)
    exponent = (np.log10(size) - _EXPONENTS[0]).astype(np.intp)
    scaled = size * _SCALES[exponent]
    rounded = np.rint(scaled)
    sure = ordinary & (np.abs(scaled - rounded) < _NEAR_TIE) & (scaled > 10 ** (_DIGITS - 1) - 0.04)
    digits = rounded.astype(np.int64) * ordinary
    carried = np.flatnonzero(digits >= 10**_DIGITS)
    digits[carried], exponent[carried] = 10 ** (_DIGITS - 1), exponent[carried] + 1
    first = digits // _GROUP**2
    rest = digits - first * _GROUP**2
    second = rest // _GROUP
    third = rest - second * _GROUP

    cells = np.empty((len(flat), _WORDS), _WORD)
    cells[:, 0] = prefixes[2 * exponent + np.signbit(flat)]
    cells[:, 1] = groups[places[0][exponent] + (rest == 0) * _GROUP + first]
    cells[:, 2] = groups[places[1][exponent] + (third == 0) * _GROUP + second]
    cells[:, 3] = groups[places[2][exponent] + _GROUP + third] | suffixes[exponent]
    cells[empty := np.isnan(flat)] = _words([separator], _WORDS)
    others = np.flatnonzero(~(sure | empty | (flat == 0)))
    texts = (f"{separator}{value:.12g}" for value in flat[others].tolist())
    cells[others] = _words(texts, _WORDS).reshape(-1, _WORDS)
    return cells.reshape(len(values), -1)


def _block(values: Array, separator: str) -> Integers:
    """Do `_cells`, but only once for a row that repeats, as a filter's covariance does."""
    bits = np.ascontiguousarray(values, np.float64).view(np.int64)
    is_new = np.r_[True, (bits[1:] != bits[:-1]).any(axis=1)]
    if is_new.all():
        return _cells(values, separator)
    return _cells(values[is_new], separator).take(np.cumsum(is_new) - 1, axis=0)


def _stamps(stamps: Integers) -> list[Integers]:
    seconds, nanoseconds = np.divmod(stamps, 10**9)
    distinct, which = np.unique(seconds, return_inverse=True)
    whole = _words((f"{second}." for second in distinct.tolist()), 2).reshape(-1, 2)
    first, rest = np.divmod(nanoseconds, _GROUP**2)
    last_eight = _groups()[rest // _GROUP] | _groups()[rest % _GROUP] << np.uint64(32)
    return [whole[which], (first + ord("0")).astype(_WORD)[:, None], last_eight[:, None]]


def lines(stamps: Integers, blocks: Sequence[Array], separator: str) -> str:
    """Return a line for each stamp in ns: its seconds to nine places, and its row of each block."""
    pieces = []
    for start in range(0, len(stamps), _ROWS):
        rows = slice(start, start + _ROWS)
        words = [*_stamps(stamps[rows]), *(_block(block[rows], separator) for block in blocks)]
        words.append(np.full((len(words[0]), 1), ord("\n"), _WORD))
        pieces.append(np.concatenate(words, axis=1, dtype=_WORD).tobytes().translate(None, b"\0"))
    return b"".join(pieces).decode("ascii")
