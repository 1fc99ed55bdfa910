"""The @action decorator."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, overload

from tenure.errors import DefinitionError
from tenure.signatures import Arguments

F = TypeVar("F", bound=Callable[..., Any])


@overload
def action(method: F, /) -> F: ...
@overload
def action(*, server_only: bool = False) -> Callable[[F], F]: ...
def action(method: F | None = None, /, *, server_only: bool = False) -> F | Callable[[F], F]:
    """Let clients call this method of a Session. With `server_only`, only timers, jobs and admin tokens can."""

    def mark(method: F) -> F:
        require_synchronous(method)
        method.__dict__["_tenure_server_only"] = server_only
        return method

    return mark if method is None else mark(method)


def require_synchronous(method: Callable[..., Any]) -> None:
    if inspect.iscoroutinefunction(method) or inspect.isasyncgenfunction(method):
        raise DefinitionError(
            f"{method.__qualname__} is async, but a session's handlers run one at a time and cannot wait. "
            "Move the slow part into a @job."
        )
    if inspect.isgeneratorfunction(method):
        raise DefinitionError(f"{method.__qualname__} yields, so its body would never run. Return a value instead.")


@dataclass(frozen=True, slots=True)
class Action:
    name: str
    method: Callable[..., Any]
    arguments: Arguments
    server_only: bool

    @classmethod
    def of(cls, name: str, member: object) -> "Action | None":
        if not inspect.isfunction(member) or "_tenure_server_only" not in member.__dict__:
            return None
        return cls(name, member, Arguments(member), member.__dict__["_tenure_server_only"])

    def bind(self, session: object, args: bytes | str) -> Callable[[], object]:
        """Raises Rejected if the arguments do not fit."""
        return partial(self.method, session, **self.arguments.read(args))
