"""Cutting a text into pieces that each fit one model call."""

BREAKS = ("\n\n", "\n", ". ", " ")


def split_text(text: str, chars: int) -> list[str]:
    """Pieces of at most `chars` characters that join back into `text`, cut at the strongest break in reach."""
    pieces, start = [], 0
    while start < len(text):
        end = start + chars
        if end < len(text):
            end = _last_break(text, start + chars // 2, end)
        pieces.append(text[start:end])
        start = end
    return pieces


def _last_break(text: str, earliest: int, latest: int) -> int:
    # Only a piece's second half is searched: an early break would spend a whole call on a few words.
    for mark in BREAKS:
        if (found := text.rfind(mark, earliest, latest)) >= 0:
            return found + len(mark)
    return latest
