"""The bytes of a path, a URL or standard input, unpacked and within the limits."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import tempfile
import time
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from epiloop import progress
from epiloop.errors import InputError
from epiloop.files import supplied
from epiloop.readers import limits
from epiloop.readers.text import unreadable

_CHUNK = 1 << 22
_IMPLAUSIBLE_RATIO = 300  # a file that swells this fast is judged by its pace, without unpacking the rest
_PACKERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError)


def fetch(source: str | os.PathLike[str]) -> tuple[str, bytes]:
    """A name for messages, and the content."""
    name = os.fspath(source)
    if (given := supplied(name)) is not None:
        raw = given
    elif source == "-":
        name = "standard input"
        if sys.stdin is None:
            raise InputError("D001", "there is no standard input")
        raw = _spool(sys.stdin.buffer.read, name)
    elif re.match(r"https?://", name, re.IGNORECASE):
        # Passwords and tokens must not end up in messages or reports.
        url, name = name, re.sub(r"(?<=//)[^/]*@|[?#].*", "", name)
        raw = _download(url, name)
    elif re.match(r"[a-z]{2,}://", name, re.IGNORECASE):
        raise InputError("D002", f"only http and https addresses can be read, not {name.split(':')[0]}")
    else:
        raw = _read_file(name)
    try:
        return name, _unpack(raw, name)
    except _DAMAGE as error:
        raise InputError("D004", f'"{name}" is damaged and cannot be unpacked: {error}') from None


def _read_file(name: str) -> bytes:
    try:
        path = Path(os.path.expanduser(name))  # noqa: PTH111  (Path's version fails on "~lock.csv")
        with path.open("rb") as stream:
            if not path.is_file():
                return _spool(stream.read, name)
            if path.stat().st_size > limits.DATA_BYTES:
                raise limits.too_large(name, limits.DATA_BYTES)
            return stream.read()
    except (OSError, ValueError) as error:
        raise unreadable(name, error) from None


def _spool(read: Callable[[int], bytes], name: str) -> bytes:
    """Read a stream of unknown length by way of the disk, so that an endless one takes no memory."""
    with tempfile.SpooledTemporaryFile(max_size=16 * _CHUNK) as spool:
        while chunk := read(_CHUNK):
            spool.write(chunk)
            if spool.tell() > limits.DATA_BYTES:
                raise limits.too_large(name, limits.DATA_BYTES)
        spool.seek(0)
        return spool.read()


def _download(url: str, name: str) -> bytes:
    import http.client
    import urllib.error
    import urllib.parse
    import urllib.request as web

    # Built by hand because the default opener follows redirects to ftp.
    opener = web.OpenerDirector()
    for handler in (
        web.ProxyHandler,
        web.UnknownHandler,
        web.HTTPHandler,
        web.HTTPSHandler,
        web.HTTPDefaultErrorHandler,
        web.HTTPRedirectHandler,
        web.HTTPErrorProcessor,
    ):
        opener.add_handler(handler())
    deadline = time.monotonic() + limits.DOWNLOAD_SECONDS
    received = 0

    def read(size: int) -> bytes:
        nonlocal received
        if time.monotonic() > deadline:
            raise TimeoutError("timed out")
        chunk: bytes = response.read1(size)
        received += len(chunk)
        if promised:
            progress.report("download", received, promised)
        return chunk

    try:
        if "@" in urllib.parse.urlsplit(url).netloc:
            raise ValueError("addresses with a user name are not supported")
        request = web.Request(urllib.parse.quote(url, safe="%/:=&?~#+!$,;'@()*[]"))
        request.add_header("User-Agent", "epiloop")
        with opener.open(request, timeout=limits.SILENCE_SECONDS) as response:
            promised = response.length or 0
            if promised > limits.DATA_BYTES:
                raise limits.too_large(name, limits.DATA_BYTES)
            raw = _spool(read, name)
        if len(raw) >= promised:
            return raw
        cause = f"the connection closed after {len(raw):,} of {promised:,} bytes"
    except urllib.error.HTTPError as error:
        error.close()
        cause = f"the server answered {error.code} {error.reason}"
    except (OSError, ValueError, OverflowError, http.client.HTTPException) as error:
        cause = str(getattr(error, "reason", error))
    raise InputError("D002", f'cannot download "{name}": {cause}')


def is_workbook(raw: bytes) -> bool:
    """Whether unpacked content is a workbook: any other zip archive has been opened by now."""
    return raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def _unpack(raw: bytes, name: str) -> bytes:
    for _ in range(2):  # a server may compress a file that is compressed already
        for mark, unpacker in _PACKERS.items():
            if re.sub(rb"^BZh\d", b"BZh9", raw[:8]).startswith(mark):
                packed = io.BytesIO(raw)
                with unpacker(packed) as stream:
                    raw = _measure_then_read(stream, packed, len(raw), name)
        if raw.startswith(b"PK\x03\x04"):
            raw = _unzip(raw, name)
    return raw


def _measure_then_read(stream: IO[bytes], packed: IO[bytes], packed_size: int, name: str) -> bytes:
    """Unpack twice: the first pass keeps nothing, so a file that swells past the limit takes no memory."""
    size = 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        ratio = size / packed.tell()
        if size > limits.DATA_BYTES or (
            ratio > _IMPLAUSIBLE_RATIO and ratio * packed_size > limits.DATA_BYTES
        ):
            raise limits.too_large(f"{name} (unpacked)", limits.DATA_BYTES)
    stream.seek(0)
    return stream.read(size)


def _unzip(raw: bytes, name: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.DATA_BYTES:
            raise limits.too_large(f"{name} (unpacked)", limits.DATA_BYTES)
        members = [member for member in archive.namelist() if not re.search(r"/$|^__MACOSX/", member)]
        if {"[Content_Types].xml", "content.xml"} & set(members):
            return raw
        if len(members) != 1:
            raise InputError(
                "D004", f'"{name}" holds {len(members)} files', hint="Unpack it and name the one you want."
            )
        with archive.open(members[0]) as stream:
            return stream.read(archive.getinfo(members[0]).file_size)
