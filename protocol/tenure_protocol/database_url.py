"""The spellings of a PostgreSQL URL."""

import re


def normalise(url: str) -> str:
    """The URL as asyncpg takes it."""
    return re.sub(r"^postgres(ql)?(\+\w+)?://", "postgresql://", url.strip())
