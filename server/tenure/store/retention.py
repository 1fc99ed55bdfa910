"""Deleting what is past its time, in batches small enough not to be felt."""

import asyncio
import random

import structlog

from tenure_protocol.database import DATABASE_ERRORS, Database, read_sql
from tenure_protocol.settings import DAY, Settings

SQL = read_sql("tenure.store", "retention.sql")

BATCH = 500
SNAPSHOT_BATCH = 10
KEEP_KEYS = DAY
LONGEST_INTERVAL = 600.0

log = structlog.get_logger()


async def prune_forever(database: Database, settings: Settings) -> None:
    interval = max(1.0, min(LONGEST_INTERVAL, settings.keep_diffs, settings.keep_history or LONGEST_INTERVAL))
    while True:
        await asyncio.sleep(interval * random.uniform(0.5, 1))
        try:
            await prune(database, settings)
        except DATABASE_ERRORS as error:
            log.warning("pruning_failed", exc_info=error)


async def prune(database: Database, settings: Settings) -> None:
    while sessions := await database.pool.fetch(SQL["prunable"], settings.keep_diffs, BATCH):
        for session, seq in sessions:
            # The log first: an older snapshot is what marks the session as unfinished if this is cut short.
            await _delete_all(database, "prune_log", session, seq, BATCH)
            await _delete_all(database, "prune_snapshots", session, seq, SNAPSHOT_BATCH)
    await _delete_all(database, "prune_keys", KEEP_KEYS, BATCH)
    if settings.keep_history:
        await _delete_all(database, "prune_history", settings.keep_history, BATCH)


async def _delete_all(database: Database, statement: str, *args: float) -> None:
    while await database.pool.execute(SQL[statement], *args) == f"DELETE {args[-1]}":
        pass
