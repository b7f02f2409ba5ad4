"""XML into a tree whose names are in lower case and have no namespace.

Instruments use prefixes that they never declare, so namespaces are not processed.
"""

import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from daq.errors import InputError
from daq.files import limits

_MAX_DEPTH = 64
_STRAY_AMPERSAND = re.compile(r"&(?!(?:amp|lt|gt|quot|apos|#[0-9]+|#x[0-9a-fA-F]+);)")
_STRAY_BRACKET = re.compile(r"<(?=[\s\d<=>.])")
_CONTROLS = bytes(code for code in range(32) if chr(code) not in "\t\n")
_JUNK_AFTER_ROOT = expat.errors.codes[expat.errors.XML_ERROR_JUNK_AFTER_DOC_ELEMENT]
_UNFINISHED = [
    expat.errors.codes[message]
    for message in (expat.errors.XML_ERROR_NO_ELEMENTS, expat.errors.XML_ERROR_UNCLOSED_TOKEN)
]


def recognises(text: str) -> bool:
    return re.match(r"\s*<[?!A-Za-z]", text) is not None


def parse(text: str) -> Element:
    """The root. Instruments write & and < unescaped, and control characters: these are let pass."""
    limits.check_parts(text, "<=&", "XML tags and attributes")
    builder = TreeBuilder()
    opened: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        opened.append(tag)
        if len(opened) > _MAX_DEPTH:
            raise InputError(f"its XML is nested deeper than the limit of {_MAX_DEPTH}")
        builder.start(_plain(tag), {_plain(key): value for key, value in attributes.items()})

    parser = expat.ParserCreate("utf-8")
    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: builder.end(_plain(opened.pop()))
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = parser.AttlistDeclHandler = _refuse_declaration
    escaped = _STRAY_BRACKET.sub("&lt;", _STRAY_AMPERSAND.sub("&amp;", text.lstrip()))
    mended = escaped.encode().translate(None, _CONTROLS)
    try:
        parser.Parse(mended, True)
    except expat.ExpatError as error:
        # Some instruments leave the end of an earlier, longer file behind the root.
        if error.code == _JUNK_AFTER_ROOT and b"<?xml" not in mended[parser.ErrorByteIndex :]:
            return builder.close()
        fault = "cut off" if error.code in _UNFINISHED else "damaged"
        raise InputError(f"its XML is {fault} ({error})") from None
    return builder.close()


def text_of(parent: Element | None, *paths: str) -> str:
    """The first text that one of the paths leads to."""
    found = (parent.findtext(path, "").strip() for path in paths if parent is not None)
    return next(filter(None, found), "")


def _plain(name: str) -> str:
    return name.rpartition(":")[2].lower()


def _refuse_declaration(*_: object) -> None:
    raise InputError("its XML declares entities or attributes, which spectrum files do not use")
