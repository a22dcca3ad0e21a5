"""Replace a file so that, whenever the process ends, it holds all of its old bytes or all of the new."""

import errno
import hashlib
import os
import stat
import uuid
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO


def replace_file(path: Path, data: bytes) -> None:
    """The bytes go to a draft beside `path`, which then takes its name. A read-only file is refused, as by `open`.

    Each save that ends removes the drafts of that path, which killed processes may have left. A process that saves at
    the same time may lose its draft to that, and then writes it again.
    """
    if not path.parent.is_dir() or (path.exists() and not path.is_file()):
        path.write_bytes(data)  # a pipe or a device, or else the usual error for such a path
        return
    if path.exists() and not os.access(path, os.W_OK, effective_ids=os.access in os.supports_effective_ids):
        raise PermissionError(errno.EACCES, "The file is read-only", str(path))
    prefix = f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}"  # the name itself may be at the longest
    try:
        while not _replaced(path, path.with_name(f"{prefix}.{uuid.uuid4().hex}.part"), data):
            pass
    except OSError as error:
        if error.filename is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None  # the user never named the draft
    with suppress(OSError):
        for stray in path.parent.glob(f"{prefix}.*.part"):
            stray.unlink(missing_ok=True)


def _replaced(path: Path, draft: Path, data: bytes) -> bool:
    try:
        if not _written_unnamed(path, draft, data):
            with draft.open("xb") as file:
                _fill(file, path, data)
        with suppress(FileNotFoundError):  # another save has removed the draft
            draft.replace(path)
            return True
        return False
    finally:
        with suppress(OSError):
            draft.unlink()


def _written_unnamed(path: Path, draft: Path, data: bytes) -> bool:
    """On Linux a file can get its name after it is written, so that a process which is killed leaves nothing."""
    if not hasattr(os, "O_TMPFILE"):
        return False
    try:
        descriptor = os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, 0o666)
    except OSError:  # not every file system can
        return False
    with open(descriptor, "wb") as file:
        _fill(file, path, data)
        with suppress(OSError):  # a folder's descriptor, which an absolute path ignores, makes `link` follow this link
            os.link(f"/proc/self/fd/{descriptor}", draft, src_dir_fd=descriptor)
            return True
    return False


def _fill(file: BinaryIO, like: Path, data: bytes) -> None:
    """The mode comes first, so that the bytes of a private file are never open to others."""
    if like.exists() and os.chmod in os.supports_fd:
        os.chmod(file.fileno(), stat.S_IMODE(like.stat().st_mode))
    file.write(data)
    file.flush()
    os.fsync(file.fileno())
