"""The one way in which text is decoded, whatever saved it and whatever this system's own code page is."""

import codecs
import locale
import logging
import re
from pathlib import Path

from qtml.errors import QtmlError
from qtml.tables import printable

logger = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Web pages and word processors put no-break spaces where YAML needs plain ones. Those inside a value stay.
_LAYOUT_SPACES = re.compile(r"(?<![^\s:,\-\[{])\u00a0+|\u00a0+(?=[\s#:,\]}]|$)")


def encoding_of(head: bytes) -> str | None:
    """The encoding of text that begins so, or None if it is not text.

    What is not Unicode is taken to be in this system's code page, or else in the Western European one.
    """
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if re.search("[\0-\x08\x0e-\x19\x1b-\x1f]", head.decode(encoding, "replace")):
        return None
    if _decodes(head, encoding):
        return encoding
    return _code_page(head) if encoding == "utf-8-sig" else None


def _code_page(text: bytes) -> str:
    return locale.getencoding() if _decodes(text, locale.getencoding()) else "cp1252"


def _line_encoding(line: bytes) -> str:
    return "utf-8" if _decodes(line + b"\n", "utf-8") else _code_page(line + b"\n")


def decoded_line(line: bytes) -> str:
    """A line that is not UTF-8 is in a code page. So what another editor added does not garble the rest."""
    return line.decode(_line_encoding(line), "replace")


def guessed_words(content: bytes, first_line: int = 1) -> str | None:
    """What to tell the user of the first line whose letters rest on a guess of the code page. Signs like µ do not."""
    for number, line in enumerate(() if content.isascii() else content.splitlines(), first_line):
        if not line.isascii() and (encoding := _line_encoding(line)) != "utf-8":
            words = re.findall(r"\w*[^\0-\x7f\xa0µ°²³±][^\s,;]*", decoded_line(line))
            if words:
                return f"Line {number} is not Unicode, and was read in the code page {encoding}, as `{words[0][:40]}`."
    return None


def _decodes(head: bytes, encoding: str) -> bool:
    try:
        codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeError:
        return False
    return True


def read_settings(path: Path) -> str:
    """The text of a config or a mapping, in any encoding that an editor or a shell may have saved it in."""
    try:
        with path.expanduser().open("rb") as file:
            content = file.read(1 << 24)
            if file.read(1):
                raise QtmlError(f"{path} is over 16 MB, too large for a YAML file of settings. Check the path.")
    except OSError as error:
        raise QtmlError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    encoding = encoding_of(content)
    if encoding is None:
        raise QtmlError(f"{path} is not text, so it is not a YAML file of settings. Check the path.")
    if encoding.startswith(("utf-16", "utf-32")):
        text = content.decode(encoding, "replace")
    else:
        text = "".join(map(decoded_line, content.splitlines(keepends=True)))
        if guess := guessed_words(re.sub(rb"(?m)(^|\s)#.*", rb"\1", content)):
            logger.warning(printable(f"{path}: {guess} If that is garbled, save the file as UTF-8."))
    text = re.sub("\r\n?", "\n", text).replace("\ufeff", "").replace("\x1a", "")
    return _LAYOUT_SPACES.sub(lambda spaces: " " * len(spaces[0]), text)
