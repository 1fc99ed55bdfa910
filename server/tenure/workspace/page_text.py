"""From a fetched body to the text that a person would read in it."""

import codecs
import contextlib
import re
from html.parser import HTMLParser

MARKS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
DECLARED = re.compile(rb"""<(?:meta|\?xml)[^>]*?(?:charset|encoding)\s*=\s*["']?([\w.:-]+)""", re.IGNORECASE)
# Pages that name these mean the superset, and browsers read them so.
SUPERSETS = {"iso8859-1": "cp1252", "ascii": "cp1252", "gb2312": "gb18030", "gbk": "gb18030", "shift_jis": "cp932"}
# Python has these codecs, but no page is written in them, and some take quadratic time.
NOT_CHARSETS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape"}
SURROGATE = re.compile("[\ud800-\udfff]")

UNSEEN = {"script", "style", "template", "noscript", "svg", "iframe"}
PARAGRAPHS = {"p", "pre", "blockquote", "table", "ul", "ol", "dl", "hr", "title", "h1", "h2", "h3", "h4", "h5", "h6"}
LINES = {"br", "div", "li", "dt", "dd", "tr", "article", "section", "header", "footer", "nav", "main", "aside"}
CELLS = {"td", "th", "option", "button", "caption", "figcaption", "summary"}


def page_text(body: bytes, charset: str | None, *, html: bool) -> str:
    """This takes time in proportion to the page, so call it in a thread."""
    text = _decode(body, charset)
    if not html:
        return text
    reader = _Reader()
    reader.feed(text)
    reader.close()
    lines = (" ".join(line.split()) for line in "".join(reader.pieces).split("\n"))
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines)).strip()


def _decode(body: bytes, charset: str | None) -> str:
    """A byte-order mark outranks the header, which outranks the page's own declaration."""
    marked = next((name for mark, name in MARKS.items() if body.startswith(mark)), None)
    declared = DECLARED.search(body, 0, 2048)
    for label in filter(None, (marked, charset, declared[1].decode() if declared else None)):
        with contextlib.suppress(LookupError, ValueError):
            name = codecs.lookup(label).name
            if name not in NOT_CHARSETS:
                return SURROGATE.sub("\ufffd", body.decode(SUPERSETS.get(name, name), "replace"))
    try:
        return body.decode()
    except UnicodeDecodeError:
        return body.decode("cp1252", "replace")


class _Reader(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.pieces: list[str] = []
        self._unseen = 0
        self._preformatted = False

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self._unseen += tag in UNSEEN
        self._preformatted |= tag == "pre"
        self._separate(tag)

    def handle_endtag(self, tag: str) -> None:
        if tag in UNSEEN and self._unseen:
            self._unseen -= 1
        self._preformatted &= tag != "pre"
        self._separate(tag)

    def handle_data(self, data: str) -> None:
        if self._unseen or (data.isspace() and self._at_line_start()):
            return
        self.pieces.append(data if self._preformatted else data.replace("\n", " "))

    def _separate(self, tag: str) -> None:
        if tag in PARAGRAPHS:
            self.pieces.append("\n\n")
        elif tag in LINES and not self._at_line_start():
            self.pieces.append("\n")
        elif tag in CELLS and not self._at_line_start():
            self.pieces.append(" ")

    def _at_line_start(self) -> bool:
        return not self.pieces or self.pieces[-1].endswith("\n")
