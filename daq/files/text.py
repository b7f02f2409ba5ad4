"""Bytes into text: the one place that knows about encodings and line ends."""

import codecs
import re

from daq.errors import InputError

GAP = r"""[\s:=,;|"']*+"""
"""What may stand between a key and its value."""

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_LINE_ENDS = ("\r\r\n", "\r\n", *"\r\f\x85\u2028\u2029")
_SAMPLE = 4096
_MAX_TITLE = 1000


def decode(data: bytes) -> str | None:
    """The text, with every line ending in a line feed, or None if the data are binary."""
    wide = _wide_encoding(data)
    if wide is None:
        text = _decode_narrow(data)
    else:
        try:
            text = data.decode(wide)
        except UnicodeDecodeError:
            if wide.endswith("e"):  # only guessed, since there is no mark
                return None
            raise InputError(f"its {wide.upper()} text is cut off or damaged") from None
    # Old programs pad a file with Ctrl-Z or NUL.
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    sample = text[:_SAMPLE]
    if len(_CONTROL.findall(sample)) > 0.05 * len(sample):
        return None
    for line_end in _LINE_ENDS:
        text = text.replace(line_end, "\n")
    return _unfenced(text)


def _unfenced(text: str) -> str:
    """Without the Markdown fence that comes along when a file is copied from a page."""
    if not text.startswith("```"):
        return text
    return text.partition("\n")[2].rstrip().removesuffix("```")


def one_line(title: str) -> str:
    """Free text made fit for a header line or an XML element."""
    return " ".join("".join(c if c.isprintable() else " " for c in title[:_MAX_TITLE]).split())


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:_SAMPLE:2], data[1:_SAMPLE:2]
    for low, high, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.02 * len(low):
            return encoding
    return None


def _decode_narrow(data: bytes) -> str:
    declared = _DECLARED.match(data)
    for encoding in ["utf-8", *([declared[1].decode()] if declared else [])]:
        if encoding.lower().startswith(("utf-16", "utf-32")):
            continue
        try:
            return data.decode(encoding)
        except (UnicodeError, LookupError):
            continue
    # Digits are the same in every code page, so a wrong guess can spoil only a title.
    return data.decode("cp1252", errors="replace")
