"""XML into a tree whose names are in lower case and have no namespace.

Instruments use prefixes that they never declare, so namespaces are not processed.
"""

import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from daq.errors import InputError

_ROOT = re.compile(r"<([A-Za-z_][\w:.-]*)")
_ASIDES = re.compile(r"<!--.*?(?:-->|\Z)|<\?.*?(?:\?>|\Z)", re.DOTALL)


def recognises(text: str) -> bool:
    return re.match(r"\s*<[?!A-Za-z]", text) is not None


def parse(text: str) -> Element | None:
    """The root, or None for a file that is whole but not well formed."""
    builder = TreeBuilder()
    parser = expat.ParserCreate("utf-8")
    parser.buffer_text = True
    parser.StartElementHandler = lambda tag, attributes: builder.start(
        _plain(tag), {_plain(key): value for key, value in attributes.items()}
    )
    parser.EndElementHandler = lambda tag: builder.end(_plain(tag))
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = _refuse_entity
    try:
        parser.Parse(text.lstrip().encode(), True)
    except expat.ExpatError as error:
        body = _ASIDES.sub("", text)
        root = _ROOT.search(body)
        if root and re.search(rf"</{re.escape(root[1])}\s*>", body):
            return None
        raise InputError(f"it is cut off: its XML is not closed ({error})") from None
    return builder.close()


def text_of(parent: Element | None, *paths: str) -> str:
    """The first text that one of the paths leads to."""
    found = (parent.findtext(path, "").strip() for path in paths if parent is not None)
    return next(filter(None, found), "")


def _plain(name: str) -> str:
    return name.rpartition(":")[2].lower()


def _refuse_entity(*_: object) -> None:
    raise InputError("its XML declares entities, which spectrum files do not use")
