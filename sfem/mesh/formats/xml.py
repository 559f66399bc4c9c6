"""Parsing XML, whatever encoding an editor has saved it in."""

import re
from xml.etree import ElementTree

from sfem.basics.errors import InputError
from sfem.basics.files import decode
from sfem.mesh.formats.raw import damaged


def parse_xml(data: bytes) -> ElementTree.Element:
    """Parse XML and return its root element.

    The encoding is detected from the bytes, since editors do not update the declaration.
    """
    text = re.sub(r"\A\s*<\?xml[^>]*>", "", decode(data))
    if "<!ENTITY" in text:
        raise InputError("XML entities are not supported; write their values in their place")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise damaged(f"at line {error.position[0]}") from None
