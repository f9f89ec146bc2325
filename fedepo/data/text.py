"""Tells which encoding a data file is in."""

import codecs

from fedepo.errors import InputError

# UTF-32 comes first, since its mark starts with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
WINDOWS = "windows-1252"


def encoding_of(content: bytes, name: str, given: str | None = None) -> str:
    """An encoding that decodes all of `content`. `given` is for files that are not Unicode."""
    marked = next((each for each, marks in _MARKS.items() if content.startswith(marks)), None)
    encoding = marked or _unmarked(content, name, given)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(content, final=True)
        if encoding == given:
            text.encode()  # some codecs let half of a surrogate pair through
    except UnicodeError as error:
        raise _undecodable(name, error, encoding) from None
    if (zero := text.find("\0")) >= 0:
        line = text.count("\n", 0, zero) + 1
        raise InputError(f"{name}, line {line}: this is not text. Save the file again as UTF-8.")
    return encoding


def _unmarked(content: bytes, name: str, given: str | None) -> str:
    head = content[:4096]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4:
            return encoding
    try:
        content.decode()
    except UnicodeDecodeError as error:
        if given:
            return given
        # In a mix of UTF-8 and a code page, one name would be read as two.
        if not content.decode(errors="ignore").isascii():
            raise _undecodable(name, error, "utf-8") from None
        return WINDOWS
    return given if given and content.isascii() else "utf-8"


def _undecodable(name: str, error: UnicodeError, encoding: str) -> InputError:
    placed = isinstance(error, UnicodeDecodeError) and error.object[: error.start]
    line = (placed or b"").count(b"\n") + 1
    return InputError(
        f"{name}, line {line}: this is not {encoding.removesuffix('-sig').upper()} text. "
        "Save the file as UTF-8, or for a table name its encoding in data.encoding."
    )
