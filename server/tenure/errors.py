"""Mistakes in an application, as opposed to refusals of a client's request."""

from tenure_protocol.errors import TenureError


class DefinitionError(TenureError):
    """A Session, action, tool or job is declared in a way that cannot work."""


class StateError(TenureError):
    """A handler did something to its state that cannot be stored or tracked."""


class Incompatible(TenureError):
    """This release cannot load a stored session. Nothing of the session was changed."""
