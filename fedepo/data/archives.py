"""Reads the bytes of a data file, unpacking it by its content and within the limit on size."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from fedepo.data.limits import LIMITS, within
from fedepo.errors import InputError, listing

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_UNREAD = {b"7z\xbc\xaf": "7z", b"Rar!\x1a": "RAR", b"\x28\xb5\x2f\xfd": "Zstandard"}
#: zipfile raises RuntimeError for a password or an unknown method, ValueError for a bad offset.
_DAMAGE = (
    *(OSError, EOFError, RuntimeError, ValueError, OverflowError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)
_NO_DATA = re.compile(
    r"(?i)(^|/)(__MACOSX/|\.[^./]|~\$|((readme|licen[cs]e)(\.txt|\.md)?|thumbs\.db|desktop\.ini)$)"
)
_LAYERS = 4
_PIECE = 2**24
#: Up to this size a stream is kept as it is unpacked. A larger one is measured first.
_KEPT = 2**28
_SAMPLE = "Use a sample of it."


def read_bytes(file: Path) -> bytes:
    """A file's content, or that of the one file in it. A workbook stays whole."""
    try:
        within("bytes", file.stat().st_size, file.name, _SAMPLE)
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}.") from None
    for _ in range(_LAYERS):
        try:
            inner = _unpacked(content, file.name)
        except InputError:
            raise
        except MemoryError:
            raise InputError(f"{file.name} does not fit in memory, unpacked. {_SAMPLE}") from None
        except _DAMAGE as error:
            if file.suffix.lower() == ".xlsx":  # the workbook's reader says what is wrong
                return content
            raise InputError(
                f"{file.name}: {error}. The archive is damaged or has a password. Unpack it, or "
                "get it again."
            ) from None
        if inner is None:
            return content
        content = inner
    raise InputError(f"{file.name} is an archive of archives. Unpack it.")


def _unpacked(content: bytes, name: str) -> bytes | None:
    for start, opener in _STREAMS.items():
        if re.match(start, content):
            return _expanded(content, opener, name)
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = zipfile.ZipFile(io.BytesIO(content))
        # No entry is read beyond the size that it declares.
        within("bytes", sum(each.file_size for each in archive.filelist), name, _SAMPLE)
        names = archive.namelist()
        if "[Content_Types].xml" in names:
            return None
        if "content.xml" in names or "Index/Document.iwa" in names:
            raise InputError(f"{name} is an ods or Numbers document. Save it as xlsx or as CSV.")
        with archive.open(_only(names, name)) as entry:
            return b"".join(iter(lambda: entry.read(_PIECE), b""))
    if content[257:263] in (b"ustar\0", b"ustar ") and b"\0" in content[:100]:
        with tarfile.open(fileobj=io.BytesIO(content)) as tar:
            members = {each.name: each for each in tar if each.isfile()}
            member = members[_only(list(members), name)]
            within("bytes", member.size, name, _SAMPLE)
            stream = tar.extractfile(member)
            assert stream is not None
            return stream.read()
    for start, kind in _UNREAD.items():
        if content.startswith(start):
            raise InputError(f"{name} is packed with {kind}. Unpack it, or use zip or gzip.")
    return None


def _only(entries: Sequence[str], name: str) -> str:
    files = [each for each in entries if not (each.endswith("/") or _NO_DATA.search(each))]
    if not files:
        raise InputError(f"{name} holds no file of data. Check that it is the right archive.")
    if len(files) > 1:
        raise InputError(
            f"{name} holds several files: {listing([PurePosixPath(each).name for each in files])}. "
            "Unpack it, and name the folder or one file."
        )
    return files[0]


def _expanded(content: bytes, opener: Callable[[io.BytesIO], Any], name: str) -> bytes:
    packed, pieces, size = io.BytesIO(content), [], 0
    with opener(packed) as stream:
        while piece := stream.read(_PIECE):
            size += len(piece)
            within("bytes", size, f"{name}, unpacked", _SAMPLE)
            if size <= _KEPT:
                pieces.append(piece)
            # Unpacking all the way to the limit would take a minute.
            elif (expected := size * len(content) // packed.tell()) > 1.1 * LIMITS["bytes"]:
                within("bytes", expected, f"{name}, unpacked at the rate so far", _SAMPLE)
        if size <= _KEPT:
            return b"".join(pieces)
        pieces.clear()
        stream.seek(0)
        return bytes(stream.read(size))
