"""What an actor hands to the store, and what it gets back."""

import msgspec


class Record(msgspec.Struct, gc=False):
    """An item of history that outlives the state, such as a message or a job's event."""

    stream: str
    n: int
    body: bytes


class Entry(msgspec.Struct, array_like=True, gc=False):
    """The half of a log entry that clients never get."""

    patch: bytes
    key: bytes = b""  # with the receipt, present if an action made the entry
    receipt: bytes = b""


class LogRow(msgspec.Struct, gc=False):
    diffs: bytes
    hidden: bytes

    @classmethod
    def pack(cls, diffs: list[bytes], entries: list[Entry]) -> "LogRow":
        return cls(b"\n".join(diffs), msgspec.msgpack.encode(entries))


class Snapshot(msgspec.Struct):
    seq: int
    state: bytes
    hidden: bytes
    receipts: bytes
    pages: list[tuple[int, bytes]]  # full pages of receipts, each with its last seq
    forgotten: int = 0  # pages up to this seq may be deleted


class Image(msgspec.Struct):
    """A stored session: a snapshot and the log after it."""

    snapshot: Snapshot
    tail: list[LogRow]
