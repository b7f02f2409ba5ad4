"""A file's content, in each form that a reader may want it. A form is made on first use."""

from dataclasses import dataclass
from functools import cached_property
from xml.etree.ElementTree import Element

from daq.files import markup
from daq.files.text import decode


@dataclass(frozen=True)
class File:
    data: bytes
    suffix: str = ""
    """In lower case, with its dot."""

    @cached_property
    def text(self) -> str:
        """Empty if the file is binary."""
        return decode(self.data) or ""

    @cached_property
    def root(self) -> Element:
        """With an empty tag if the file is not XML."""
        return markup.parse(self.text) if markup.recognises(self.text) else Element("")
