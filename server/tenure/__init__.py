"""Tenure: a server for multiplayer AI applications.

The names below, and those of `tenure.testing`, are the public API. Every other module is private.
"""

from tenure.actions import action
from tenure.app import App
from tenure.assistant.api import Assistant
from tenure.assistant.tools import ToolCall, tool
from tenure.errors import DefinitionError, StateError
from tenure.jobs.api import Job, StepFailed
from tenure.jobs.definition import job
from tenure.session import Session
from tenure.state import plain
from tenure_protocol.errors import Rejected, TenureError
from tenure_protocol.link import User

__all__ = [
    "App",
    "Assistant",
    "DefinitionError",
    "Job",
    "Rejected",
    "Session",
    "StateError",
    "StepFailed",
    "TenureError",
    "ToolCall",
    "User",
    "action",
    "job",
    "plain",
    "tool",
]
