"""Writing files so that a failure never leaves half of one."""

import os
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from epiloop.errors import InputError

PathLike = str | os.PathLike[str]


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
