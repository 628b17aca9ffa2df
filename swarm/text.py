"""Other people's text: how it is read, and how it is quoted."""

import codecs
import re

from swarm.errors import InvalidInput


def decode_text(content: bytes) -> str:
    """As people save it: in any Unicode encoding, with any line endings."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return re.sub(r"\r+\n?", "\n", content.decode(encoding))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InvalidInput(f"line {line} is not valid {error.encoding}; save the file as UTF-8") from None


def shown(name: str | bytes) -> str:
    """A name that anyone may have written, made safe for a one-line message."""
    text = name.decode(errors="replace") if isinstance(name, bytes) else name
    return repr(text if len(text) <= 100 else f"{text[:100]}...")
