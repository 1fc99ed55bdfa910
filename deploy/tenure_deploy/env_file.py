"""Reads a `.env` file however an editor or a shell saved it."""

import codecs
import io
import re
from pathlib import Path

from dotenv import dotenv_values
from dotenv.parser import parse_stream

from tenure_protocol.errors import StartupError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NAME = re.compile(r"[A-Za-z_][\w.-]*", re.ASCII)
_CURLY_QUOTES = tuple("\u201c\u201d\u201e\u2018\u2019")


def read_env_file(path: Path) -> dict[str, str]:
    """The file's variables. Errors name the line but never quote it, since it may hold a key."""
    if not path.exists() or path.is_dir():  # `.env` is also a common name for a virtual environment
        return {}
    try:
        text = _decode(path.read_bytes())
    except OSError as error:
        raise StartupError(f"Cannot read {path}: {error.strerror}.") from None
    for binding in parse_stream(io.StringIO(text)):
        written = binding.original.string
        # The parser counts the blank lines before a statement as part of it.
        line = binding.original.line + written[: len(written) - len(written.lstrip())].count("\n")
        content = (binding.key or "") + (binding.value or "")
        if "\0" in written or "\ufffd" in content:
            raise StartupError(f"{path}, line {line}: this is neither UTF-8 nor UTF-16. Save the file as UTF-8.")
        if binding.error or (binding.key is not None and not _is_assignment(binding.key, binding.value)):
            raise StartupError(f'{path}, line {line}: write it as NAME=value or NAME="value".')
        if content and (binding.value or "").startswith(_CURLY_QUOTES) and not re.search("=\\s*['\"]", written):
            raise StartupError(f"{path}, line {line}: the value is in curly quotes. Use straight ones.")
    return {name: value for name, value in dotenv_values(stream=io.StringIO(text)).items() if value is not None}


def _is_assignment(name: str, value: str | None) -> bool:
    # A bare name means "pass it through" to Docker, but one of ours is more likely a mistake.
    return bool(_NAME.fullmatch(name)) and not (value is None and name.startswith("TENURE_"))


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Undecodable bytes are an error only outside comments. Joining two files leaves a mark in the middle.
    text = raw.decode(encoding, errors="replace").removesuffix("\x1a")
    return re.sub("^\ufeff+", "", re.sub(r"\r\n?", "\n", text), flags=re.MULTILINE)
