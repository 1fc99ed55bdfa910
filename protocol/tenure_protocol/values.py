"""The JSON that every client reads back exactly."""

import math
import re
from typing import Any

from tenure_protocol.errors import TenureError

MAX_INTEGER = 2**53 - 1
_SURROGATE = re.compile("[\ud800-\udfff]")
_WHOLE_ESCAPES = re.compile(rb"\\(?:\\|ud[89ab]..\\ud[c-f]..)", re.IGNORECASE)
_LONE_SURROGATE = re.compile(rb"\\ud[89a-f]..", re.IGNORECASE)
# Maps each digit to "0" and each opening bracket to "[", so that two C-speed searches replace a walk.
_SHAPES = bytes.maketrans(b"123456789{", b"000000000[")
_LONG_NUMBER = b"0" * len(str(MAX_INTEGER))


class BadValue(TenureError):
    """A value that JSON, or a JavaScript client, cannot hold."""


def needs_check(encoded: bytes, nesting: int) -> bool:
    """False if this JSON text is certain to hold no unsafe integer and to nest no deeper than `nesting`."""
    shape = encoded.translate(_SHAPES)
    return _LONG_NUMBER in shape or shape.count(b"[") > nesting


def check_value(value: Any, nesting: int, *, any_integer: bool = False) -> None:
    """Raise BadValue for an unsafe integer, NaN, an infinity or deep nesting in plain lists and dicts."""
    level, depth = [value], 0
    while level:
        depth += 1
        below: list[Any] = []
        for item in level:
            if isinstance(item, dict | list | tuple):
                if depth > nesting:
                    raise BadValue(f"The value is nested more than {nesting} levels deep.")
                below.extend(item.values() if isinstance(item, dict) else item)
            elif isinstance(item, int) and abs(item) > MAX_INTEGER and not any_integer:
                raise BadValue("An integer is beyond ±(2^53 - 1), which JavaScript would round. Use a string.")
            elif isinstance(item, float) and not math.isfinite(item):
                raise BadValue(f"JSON cannot hold {item}. Use None or a string.")
        level = below


def mend_text(text: str) -> str:
    """Join surrogate pairs and turn each lone surrogate into U+FFFD."""
    if text.isascii() or not _SURROGATE.search(text):
        return text
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def explain(error: Exception, encoded: bytes) -> str:
    """Why msgspec could not read this JSON. Its own words hide the two values that other encoders do write."""
    said = str(error)[:300]
    if re.search("truncated|surrogate|escape", said) and _LONE_SURROGATE.search(_WHOLE_ESCAPES.sub(b"", encoded)):
        return "a string holds a lone surrogate, which is not text"
    place = re.search(r"\(byte (\d+)\)", said)
    if place and encoded.startswith((b"NaN", b"Infinity"), int(place[1])):
        return f"JSON cannot hold NaN or Infinity {place[0]}"
    return said
