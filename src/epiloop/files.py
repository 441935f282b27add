"""Which files may be read, and writing files so that a failure never leaves half of one."""

import os
import secrets
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from epiloop.errors import InputError, Place

PathLike = str | os.PathLike[str]

# Not a context variable, which a new thread would escape.
_confinements: list[Mapping[str, bytes]] = []


@contextmanager
def confined(contents: Mapping[str, bytes]) -> Iterator[None]:
    """Within this, the whole process's readers see these files, by name, and no disk, address or standard input."""
    _confinements.append(contents)
    try:
        yield
    finally:
        _confinements.pop()


def supplied(path: PathLike, place: Place | None = None) -> bytes | None:
    """Ask this before touching a path that a user named. It gives None where reading is not `confined`."""
    if not _confinements:
        return None
    if (content := _confinements[-1].get(os.fspath(path))) is None:
        message = f'the explorer reads no files or addresses, so it cannot use "{os.fspath(path)}"'
        hint = "Extend a catalog model, and write values into the model itself; or use the command line."
        raise InputError("X001", message, place, hint)
    return content


def check_target(path: PathLike, formats: Collection[str]) -> str:
    """Refuse an output path before any work is done. Returns its extension."""
    target = Path(path)
    suffix = target.suffix.lower()
    if suffix not in formats:
        raise InputError(
            "U002", f'cannot write "{target}" in this format', hint=f"End the name in {', '.join(formats)}."
        )
    if not target.parent.is_dir():
        raise InputError("U002", f'cannot write "{target}": there is no folder "{target.parent}"')
    if target.is_dir():
        raise InputError("U002", f'cannot write "{target}": it is a folder')
    return suffix


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` only if the block succeeds."""
    target = Path(path).resolve()
    draft = target.with_name(f".epiloop-{secrets.token_hex(6)}{target.suffix}")
    try:
        yield draft
        draft.replace(target)
    except OSError as error:
        raise InputError("U002", f'cannot write "{path}": {error.strerror or error}') from error
    finally:
        if draft.exists():
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")
