"""Applies the part of JSON Patch (RFC 6902) that Tenure sends: add, remove and replace."""

from collections.abc import Iterable, Mapping
from typing import Any

from tenure_protocol.errors import TenureError


class PatchError(TenureError):
    """A patch does not fit its document, which may be left with the earlier operations applied."""


def apply_patch(document: Any, operations: Iterable[Mapping[str, Any]]) -> Any:
    """Change `document` in place and return it, or its replacement. The operations' values become part of it."""
    for operation in operations:
        try:
            document = _apply(document, operation)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            reason = f"there is no {error}" if isinstance(error, KeyError) else str(error)
            raise PatchError(f"Cannot apply {operation!r:.200}: {reason}. Start again from a full state.") from None
    return document


def _apply(document: Any, operation: Mapping[str, Any]) -> Any:
    op, path = operation["op"], operation["path"]
    if op not in ("add", "replace", "remove"):
        raise ValueError("only add, remove and replace are supported")
    if path == "" and op != "remove":
        return operation["value"]
    first, *steps = path.split("/")
    if first or not steps:
        raise ValueError("the path must start with /")
    if "~" in path:
        steps = [step.replace("~1", "/").replace("~0", "~") for step in steps]
    last = steps.pop()
    parent = document
    for step in steps:
        parent = parent[step] if isinstance(parent, dict) else parent[_index(parent, step, 0)]
    if not isinstance(parent, dict):
        if op == "add":
            at = len(parent) if last == "-" and isinstance(parent, list) else _index(parent, last, 1)
            parent.insert(at, operation["value"])
            return document
        last = _index(parent, last, 0)
    elif op == "replace" and last not in parent:
        raise KeyError(last)
    if op == "remove":
        del parent[last]
    else:
        parent[last] = operation["value"]
    return document


def _index(parent: Any, step: str, beyond: int) -> int:
    if not isinstance(parent, list):
        raise TypeError("the path leads through a value that is neither an object nor an array")
    if not (step.isascii() and step.isdigit()) or (step[0] == "0" and step != "0"):
        raise ValueError(f"{step!r} is not an array index")
    index = int(step)
    if index >= len(parent) + beyond:
        raise IndexError(f"index {index} is past the end of an array of {len(parent)}")
    return index
