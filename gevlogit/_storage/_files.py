"""Writing a saved file, and reading the archive out of one.

A failed write must leave any earlier file as it was, and a damaged file must give a clear error.
"""

from __future__ import annotations

import errno
import io
import os
import pickletools
import stat
import uuid
import zipfile
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

from gevlogit._errors import DataError

_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
#: A pickle's opcodes that say nothing of what it holds.
_BOOKKEEPING = {"PROTO", "FRAME", "MEMOIZE", "PUT", "BINPUT", "LONG_BINPUT", "STOP"}
#: Those that put together a call of a function.
_CALLING = {"STACK_GLOBAL", "MARK", "TUPLE", "TUPLE1", "TUPLE2", "REDUCE"}


def write(fname: str | os.PathLike[str] | IO[bytes], content: bytes) -> None:
    """Write to an open file, a stream or a path."""
    if not isinstance(fname, str | os.PathLike):
        fname.write(content)
    elif _is_stream(Path(fname)):
        with open(fname, "wb") as file:
            file.write(content)
    else:
        _replace(Path(fname), content)


def _is_stream(path: Path) -> bool:
    """Tell whether a path is a pipe, a device or an open file, such as /dev/stdout."""
    system = path.absolute().parts[1:2] in (("dev",), ("proc",))
    return path.exists() and (not path.is_file() or (system and path.is_symlink()))


def _replace(path: Path, content: bytes) -> None:
    """Write a draft beside the file and then rename it, which cannot fail halfway."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: make its folder first.")
    # Renaming would replace even a file that its owner has protected.
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & _WRITABLE):
        raise PermissionError(errno.EACCES, "The file is read-only", str(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None:
            raise
        # The user never named the draft.
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def damaged(error: Exception) -> DataError:
    """Return the refusal of a file whose reading raised ``error``."""
    return DataError(
        "The file is truncated, damaged or not a saved gevlogit result "
        f"({str(error) or type(error).__name__:.200}). Copy or save it again."
    )


def argument_of(function: str, file: IO[bytes]) -> bytes:
    """Return the bytes on which a pickle calls ``function``, which is given as "module name".

    The pickle is read and not run, because one wrong bit can make it take all the memory there is.
    """
    # genops asks for the position of any file that has `tell`, which fails on a pipe.
    stream: Any = SimpleNamespace(read=file.read, readline=file.readline)
    values, last = [], ""
    try:
        for code, value, _ in pickletools.genops(stream):
            if code.name in _BOOKKEEPING:
                continue
            last = code.name
            if last in _CALLING:
                continue
            if not isinstance(value, str | bytes):
                raise ValueError("it holds something else")
            values.append(value)
        # Before protocol 3, bytes are written as a call that encodes text.
        if values[-1:] == ["latin1"] and values[-3:-2] == ["_codecs encode"]:
            values[-3:] = [str(values[-2]).encode("latin1")]
        # Protocol 4 gives the module and the name apart, and older ones give them as one text.
        called = last == "REDUCE" and values[:-1] in ([function], function.split())
        if not called or not isinstance(values[-1], bytes):
            raise ValueError("it holds something else")
    except OSError:
        raise
    except Exception as error:  # damage can surface as almost any error
        raise damaged(error) from error
    return values[-1]


class Members(dict[str, bytes]):
    """An archive's files, each checked against its checksum."""

    def __init__(self, content: bytes) -> None:
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                super().__init__({name: archive.read(name) for name in archive.namelist()})
        except Exception as error:  # as above
            raise damaged(error) from error

    def __missing__(self, name: str) -> bytes:
        raise damaged(ValueError(f"it lacks {name}"))
