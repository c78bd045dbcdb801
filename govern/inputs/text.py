"""The text of a file, in whatever encoding it was saved."""

import codecs

from ..errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    {0xFF10 + k: str(k) for k in range(10)} | {0x2212: "-", 0xFEFF: "", 0xA0: " ", 0x202F: " "}
)


def marked_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or a zero byte shows it."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return encoding


def table_text(data: bytes) -> str:
    """With plain digits, minus signs and spaces in place of typographic ones."""
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError("It is a workbook. Save the sheet as CSV.")
    try:
        text = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")  # digits are alike in every code page
    return text.translate(_PLAIN).rstrip("\x1a\0")
