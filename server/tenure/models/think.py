"""Keeps the reasoning that open models write between <think> tags out of a reply."""

OPEN, CLOSE = "<think>", "</think>"


class ThinkFilter:
    def __init__(self) -> None:
        self._held = ""  # may be the start of a tag
        self._inside = False
        self._thought: list[str] = []
        self._spoke = False

    def feed(self, delta: str) -> str:
        """The part of the text so far that is now known to be the reply's."""
        text, shown = self._held + delta, ""
        while True:
            tag = CLOSE if self._inside else OPEN
            before, found, text = text.partition(tag)
            if not found:
                start = before.rfind("<", -len(tag))
                cut = start if start >= 0 and tag.startswith(before[start:]) else len(before)
                before, self._held = before[:cut], before[cut:]
            if self._inside:
                self._thought.append(before)
            else:
                shown += before if self._spoke else before.lstrip()
                self._spoke = self._spoke or bool(shown)
            if not found:
                return shown
            self._inside = not self._inside
            self._thought.clear()

    def finish(self, *, complete: bool) -> str:
        """What was held back. A tag that a complete reply opens midway and never closes was only being quoted."""
        if not self._inside:
            return self._held
        return OPEN + "".join(self._thought) + self._held if complete and self._spoke else ""


def after_unopened_thought(text: str) -> str:
    """Some chat templates put the opening tag in the prompt, so that only the closing one shows what came before."""
    _, found, rest = text.partition(f"\n{CLOSE}\n")
    return rest.lstrip() if found else text
