"""The @job decorator, and finding a job's code again after a restart."""

import inspect
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, overload

from tenure.errors import DefinitionError
from tenure.signatures import Arguments

F = TypeVar("F", bound=Callable[..., Awaitable[Any]])


@dataclass(frozen=True)
class JobDefinition:
    function: Callable[..., Awaitable[Any]]
    timeout: float | None
    concurrency: int

    @cached_property
    def arguments(self) -> Arguments:
        """Made on first use, by when the types that the signature names have all been defined."""
        return Arguments(self.function)


_defined: dict[str, dict[str, JobDefinition]] = {}  # by name, then by module


@overload
def job(function: F, /) -> F: ...
@overload
def job(*, timeout: float | None = None, concurrency: int = 4) -> Callable[[F], F]: ...
def job(function: F | None = None, /, *, timeout: float | None = None, concurrency: int = 4) -> F | Callable[[F], F]:
    """Mark an async function, whose first parameter is a Job, as work that survives crashes and deploys.

    `timeout` bounds its whole life in seconds, sleeps included. `concurrency` bounds its steps at one time.
    """

    def define(function: F) -> F:
        is_async = bool(inspect.iscoroutinefunction(function))
        if not is_async or not inspect.signature(function).parameters:
            raise DefinitionError(f"Write {function.__qualname__} as `async def {function.__name__}(job: Job, ...)`.")
        if concurrency < 1 or (timeout is not None and timeout <= 0):
            raise DefinitionError(f"The timeout and concurrency of {function.__qualname__} must be above zero.")
        definition = JobDefinition(function, timeout, concurrency)
        function.__dict__["_tenure_job"] = definition
        _defined.setdefault(function.__name__, {})[function.__module__] = definition
        return function

    return define if function is None else define(function)


def definition_of(function: object) -> JobDefinition:
    definition = getattr(function, "_tenure_job", None)
    if not isinstance(definition, JobDefinition):
        raise DefinitionError(f"{function!r} is not a job. Mark it with @job.")
    name, module = definition.function.__name__, definition.function.__module__
    if find_definition(name, module) is not definition:
        raise DefinitionError(f"{module} has two jobs called {name}, but a job is stored by its name. Rename one.")
    return definition


def find_definition(name: str, module: str) -> JobDefinition | None:
    """A job that has moved to another module is still found, if its name is the only one of its kind."""
    modules = _defined.get(name, {})
    return next(iter(modules.values())) if len(modules) == 1 else modules.get(module)
