"""The saved file: a pickle that holds one call, ``restore(archive)``.

The archive is a zip file of ``state.json`` and ``.npy`` arrays. The outer pickle is what lets
``pickle.load`` and ``statsmodels.api.load`` open the same file. The path of `restore`, and each
class's ``kind``, are part of the format and can never change.
"""

from __future__ import annotations

import io
import json
import os
import pickle
import uuid
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any, ClassVar

import numpy as np

from gevlogit._errors import DataError
from gevlogit._storage._codec import Encoder, decode
from gevlogit._storage._migrations import migrate
from gevlogit._version import __version__

FORMAT = 2

_NAMES: ContextVar[Mapping[str, Any] | None] = ContextVar("names", default=None)


class Saveable:
    """Gives ``save``, ``load`` and pickling to a class with ``_to_state`` and ``_from_state``.

    A subclass names its kind in the format: ``class Effect(Saveable, kind="effect")``.
    """

    _kinds: ClassVar[dict[str, type[Saveable]]] = {}
    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls._kind = kind
            Saveable._kinds[kind] = cls

    def _to_state(self, remove_data: bool) -> dict[str, Any]:
        """Plain values, arrays, pandas objects and other saveable objects."""
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Callable[[bytes], Any], tuple[bytes]]:
        return _Call(_pack(self, remove_data=False)).__reduce__()

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write to a file that every later release can open.

        Parameters
        ----------
        fname : str, path or binary file
            A path is written atomically: a failure leaves any earlier file as it was.
        remove_data : bool
            Store no rows of the data. The object in memory keeps its own.

        See Also
        --------
        gevlogit.load
        """
        content = pickle.dumps(_Call(_pack(self, remove_data)), protocol=4)
        if not isinstance(fname, str | os.PathLike):
            fname.write(content)
            return
        target = Path(fname).resolve()
        if not target.parent.is_dir():
            raise FileNotFoundError(f"Cannot save to {fname}: make its folder first.")
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with open(draft, "xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                draft.chmod(target.stat().st_mode)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)

    @classmethod
    def load(
        cls,
        fname: str | os.PathLike[str] | IO[bytes],
        *,
        namespace: Mapping[str, Any] | None = None,
    ) -> Any:
        """Open a saved result: the same as `gevlogit.load`."""
        return load(fname, namespace=namespace)


class _Call:
    def __init__(self, archive: bytes) -> None:
        self.archive = archive

    def __reduce__(self) -> tuple[Callable[[bytes], Any], tuple[bytes]]:
        return restore, (self.archive,)


def _pack(root: Saveable, remove_data: bool) -> bytes:
    def nested(encode: Encoder, value: Any) -> Any:
        # A results wrapper forwards these two attributes without being a Saveable.
        kind = getattr(value, "_kind", None)
        if kind not in Saveable._kinds:
            raise TypeError(f"A value of type {type(value).__name__} cannot be saved.")
        return {"object": [kind, encode(value._to_state(remove_data))]}

    encoder = Encoder(nested)
    document = {"format": FORMAT, "gevlogit": __version__, "state": encoder(root)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("state.json", json.dumps(document), zipfile.ZIP_DEFLATED)
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def restore(content: bytes) -> Any:
    """Rebuild the object in an archive."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        document = json.loads(members["state.json"])
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, NotImplementedError) as error:
        raise _damaged(error) from error
    if document["format"] > FORMAT:
        raise DataError(
            f"This result was saved by gevlogit {document['gevlogit']} in format "
            f"{document['format']}, newer than the format {FORMAT} that gevlogit {__version__} "
            "reads. Upgrade gevlogit to open it."
        )

    def rebuild(kind: str, state: dict[str, Any]) -> Any:
        return Saveable._kinds[kind]._from_state(migrate(kind, state, document["format"], FORMAT))

    readers: dict[str, Callable[[Any], Any]] = {
        "array": lambda number: np.load(io.BytesIO(members[f"{number}.npy"]), allow_pickle=False),
        "object": lambda pair: rebuild(*pair),
    }
    return decode(document["state"], readers)


def _damaged(error: Exception) -> DataError:
    return DataError(
        f"The file is truncated, damaged or not a saved gevlogit result ({error}). "
        "Copy or save it again."
    )


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) != (restore.__module__, restore.__name__):
            raise pickle.UnpicklingError(f"it holds a {module}.{name}")
        return _Call


def supplied_names() -> Mapping[str, Any]:
    """The ``namespace`` of the `load` that is under way."""
    return _NAMES.get() or {}


def load(
    fname: str | os.PathLike[str] | IO[bytes], *, namespace: Mapping[str, Any] | None = None
) -> Any:
    """Open a result written by ``save`` or ``pickle.dump``.

    Formulas are code, and a result holds one: open files from trusted sources only.

    Parameters
    ----------
    fname : str, path or binary file
    namespace : dict, optional
        Functions of your own that the formula calls and that cannot be imported by name.

    Returns
    -------
    object
        The result, of the kind that was saved.

    Raises
    ------
    DataError
        If the file is truncated, damaged, not a result, or from a newer format.

    Examples
    --------
    >>> import io
    >>> import gevlogit as gl
    >>> fit = gl.MNLogit.from_formula("PID ~ selfLR", gl.datasets.load_anes96()).fit()
    >>> file = io.BytesIO()
    >>> fit.save(file, remove_data=True)
    >>> _ = file.seek(0)
    >>> gl.load(file).params.equals(fit.params)
    True
    """
    if isinstance(fname, str | os.PathLike):
        with open(fname, "rb") as file:
            return load(file, namespace=namespace)
    try:
        call = _Unpickler(fname).load()
        if not isinstance(call, _Call):
            raise pickle.UnpicklingError(f"it holds a {type(call).__name__}")
    except OSError:
        raise
    except Exception as error:  # damage to a pickle can surface as almost any error
        raise _damaged(error) from error
    token = _NAMES.set(namespace)
    try:
        return restore(call.archive)
    finally:
        _NAMES.reset(token)
