"""Read a TOML file as people really save it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..inputs.text import marked_encoding

MOST_BYTES = 1_000_000
MOST_DEPTH = 8
_TOO_DEEP = f"It is nested more than {MOST_DEPTH} levels deep. Flatten it."
# tomllib takes quadratic time on a key of many parts.
_LONG_KEY = re.compile(
    r"""(?:^|[{,])[ \t]*+\[{0,2}+"""
    r"""(?:[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.){32}""",
    re.MULTILINE,
)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(
            f"{path}: It cannot be read: {cause}. Check the path.", file=str(path)
        ) from error
    if len(data) > MOST_BYTES:
        cause = f"It is over the limit of {MOST_BYTES:,} bytes"
        raise InputError(f"{path}: {cause}. Check the path.", file=str(path))
    return data


def read_toml(path: Path) -> tuple[dict[str, Any], dict[str, int]]:
    """The document, and the line of each dotted key."""
    data = read_bytes(path)
    try:
        text = _decoded(data)
        return parse_toml(text), _key_lines(text)
    except InputError as error:
        raise InputError(f"{path}{', ' if error.key else ': '}{error}") from error


def _decoded(data: bytes) -> str:
    encoding = marked_encoding(data)
    try:
        return _tidy(data.decode(encoding or "utf-8"))
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"It is damaged {encoding.upper()}. Save it as UTF-8.") from error
    # A code page does not name itself. That is harmless if every reading gives the same values.
    data = data.removeprefix(codecs.BOM_UTF8)
    text, other = _tidy(data.decode("latin-1")), _tidy(data.decode("ascii", "replace"))
    if repr(parse_toml(text)) != repr(parse_toml(other)):
        lines = enumerate(text.split("\n"), 1)
        number = next((n for n, line in lines if not line.split("#")[0].isascii()), 1)
        raise InputError("A value is in an unknown code page. Save it as UTF-8.", f"line {number}")
    return text


def _tidy(text: str) -> str:
    return re.sub("\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a\0"))


def parse_toml(text: str) -> dict[str, Any]:
    if _LONG_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        document = tomllib.loads(text)
    except RecursionError as error:
        raise InputError(_TOO_DEEP) from error
    except ValueError as error:
        raise _syntax_error(text, str(error)) from error
    level: list[Any] = [document]
    for _ in range(MOST_DEPTH + 1):
        inner = (v.values() if isinstance(v, dict) else v for v in level)
        level = [v for values in inner for v in values if isinstance(v, dict | list)]
    if level:
        raise InputError(_TOO_DEEP)
    return document


_HINTS = (
    (r"=\s*[-+]?\d+,\d", "A comma in a number is ambiguous. Use a decimal point, and no grouping."),
    ("[\u201c\u201d\u2018\u2019]", "It has curly quotes. Use straight ones."),
    ("[\u00a0\u2212\u2013]", "It has a typographic space or minus sign. Type it again."),
    (r'"[^"]*\\', "A backslash starts an escape. Write a path with / or in 'single quotes'."),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "A decimal point needs a digit on each side."),
    (r"=\s*[-+\d.e]+\s+[^\W\d]", "The unit belongs in the key, as in horizon_h = 15."),
    (r"=\s*(True|TRUE|False|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[^\W\d]", "Put a word in quotes."),
)


def _syntax_error(text: str, message: str) -> InputError:
    cause = message.split(" (at ")[0].split(":")[0]
    lines = text.rstrip("\n").split("\n")
    found = re.search(r"at line (\d+)", message)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    code = lines[number - 1].split("#")[0][:200]
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, code)), "")
    if "overwrite" in cause or "twice" in cause:
        hint = "It is given twice. Keep one."
    return InputError(
        f"`{code.strip()[:60]}` is not valid TOML. {hint or cause + '.'}", f"line {number}"
    )


def _key_lines(text: str) -> dict[str, int]:
    lines: dict[str, int] = {}
    table = ""
    for number, line in enumerate(text.split("\n"), 1):
        line = re.sub(r"""[\s"']""", "", line[:200])
        if header := re.match(r"\[+([^\W\d][\w.-]*)\]", line):
            table = header[1] + "."
            lines.setdefault(header[1], number)
        elif pair := re.match(r"([\w.-]+)=", line):
            lines.setdefault(table + pair[1], number)
    return lines
