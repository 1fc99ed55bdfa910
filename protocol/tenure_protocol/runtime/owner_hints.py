"""Which worker last had each session. It is only a hint: a worker that is not the owner says who is."""

REMEMBERED = 20_000


class OwnerHints:
    def __init__(self) -> None:
        self._workers: dict[str, str] = {}  # by session, the latest last

    def get(self, key: str) -> str:
        """Empty if there is no hint."""
        return self._workers.get(key, "")

    def remember(self, key: str, worker: str) -> None:
        """An empty `worker` drops the hint."""
        self._workers.pop(key, None)
        if worker:
            self._workers[key] = worker
            if len(self._workers) > REMEMBERED:
                self._workers = dict(list(self._workers.items())[REMEMBERED // 2 :])
