"""Writing so that a final name only ever holds a whole file."""

import errno
import os
import secrets
import shutil
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from clearstack.model.errors import InputError

_PREFIX = ".clearstack-partial-"


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse a name that is taken. Of folders, only a Zarr store is ever replaced."""
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or allow overwriting (--overwrite).")
    if path.is_dir() and not any((path / mark).exists() for mark in (".zgroup", "zarr.json")):
        raise InputError(f"{path} is a folder that holds no Zarr store, so it is not replaced. Choose another name.")


@contextmanager
def workspace(path: Path) -> Iterator[Path]:
    """A hidden folder beside `path`, on the same file system, that is removed afterwards."""
    mine = f"{_PREFIX}{socket.gethostname()}-"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _sweep(path.parent, mine)
        # Not tempfile's: its folders are the owner's alone, and on Windows a file stays so when it is moved out.
        folder = path.parent / f"{mine}{os.getpid()}-{secrets.token_hex(4)}"
        folder.mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or "written" in str(error)
        remedy = "Choose a folder that you may write to."
        if full:
            remedy = "The disk is full: free some space or choose another."
        elif isinstance(error, PermissionError) and error.filename2:
            remedy = "Close it if another program has it open, or choose another name."
        raise InputError(f"Cannot write {path} ({error.strerror or error}). {remedy}") from error


@contextmanager
def replacing(path: Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary name, and move what was written there to `path` if all went well."""
    check_target(path, overwrite)
    with workspace(path) as folder:
        draft = folder / path.name
        yield draft
        if draft.is_file():
            with draft.open("r+b") as stream:
                os.fsync(stream.fileno())
        check_target(path, overwrite)
        old = folder / f"old-{path.name}"[:100]
        try:
            if path.is_dir() or (draft.is_dir() and path.exists()):
                path.rename(old)
            draft.replace(path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)


def write_text(path: Path, text: str, overwrite: bool = False, encoding: str = "utf-8") -> None:
    with replacing(path, overwrite) as draft:
        draft.write_bytes(text.encode(encoding, "replace"))


def _sweep(folder: Path, mine: str) -> None:
    """Remove what killed runs on this computer left behind."""
    for left in folder.glob(f"{_PREFIX}*"):
        owner = left.name.removeprefix(mine).split("-")[0]
        if owner.isdecimal() and not psutil.pid_exists(int(owner)):
            shutil.rmtree(left, ignore_errors=True)
