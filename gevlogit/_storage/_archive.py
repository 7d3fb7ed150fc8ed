"""The saved file: a pickle that holds one call, ``restore(archive)``.

The archive is a zip file of ``state.json`` and ``.npy`` arrays. The outer pickle is what lets
``pickle.load`` and ``statsmodels.api.load`` open the same file. The path of `restore`, and each
class's ``kind``, are part of the format and can never change.
"""

from __future__ import annotations

import enum
import io
import json
import os
import pickle
import zipfile
from collections.abc import Callable, Mapping
from typing import IO, Any, ClassVar

import numpy as np

from gevlogit._errors import DataError
from gevlogit._storage import _files, _user_types
from gevlogit._storage._carried import Carried, Trimmed, unpack, widen
from gevlogit._storage._codec import Encoder, decode
from gevlogit._storage._copying import Copyable
from gevlogit._storage._migrations import migrate
from gevlogit._storage._names import SUPPLIED
from gevlogit._version import __version__

FORMAT = 3
#: By each kind of result, the function that rebuilds one from its state.
KINDS: dict[str, Callable[[dict[str, Any]], Any]] = {}


class Portable(Copyable):
    """Gives copying and pickling to a model, which has ``_to_state`` and ``__setstate__``."""

    def _to_state(self, remove_data: bool) -> dict[str, Any]:
        raise NotImplementedError

    def __reduce__(self) -> Any:
        return restore_model, (type(self), _pack(self._to_state(False), False, carry=True))


class Saveable(Copyable):
    """Gives ``save``, ``load`` and pickling to a class with ``_to_state`` and ``_from_state``.

    A subclass names its kind in the format: ``class Effect(Saveable, kind="effect")``.
    """

    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls._kind = kind
            KINDS[kind] = cls._from_state

    def _to_state(self, remove_data: bool) -> dict[str, Any]:
        """Plain values, arrays, pandas objects and other saveable objects."""
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Callable[[bytes], Any], tuple[bytes]]:
        return restore, (_pack(self, remove_data=False, carry=True),)

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write to a file that every later release can open.

        Parameters
        ----------
        fname : str, path or binary file
            A file is replaced atomically: a failure leaves any earlier one as it was. A link is
            followed, and a pipe or a device is written to.
        remove_data : bool
            Store no rows of the data. The object in memory keeps its own.

        See Also
        --------
        gevlogit.load
        """
        archive = _pack(self, remove_data, carry=False)
        _files.write(fname, pickle.dumps(_Call(archive), protocol=4))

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


class _Objects:
    """Encodes what the codec does not know. ``carry`` is true for a pickle and false for `save`."""

    def __init__(self, remove_data: bool, carry: bool) -> None:
        self.remove_data, self.carry = remove_data, carry
        #: Values that many cells refer to, each stored once, and their numbers by id.
        self.shared: list[Any] = []
        self._numbers: dict[int, tuple[int, Any]] = {}

    def __call__(self, encode: Encoder, value: Any) -> Any:
        # A results wrapper forwards these two attributes without being a Saveable.
        kind = getattr(value, "_kind", None)
        if isinstance(kind, str) and kind in KINDS:
            state = value._to_state(self.remove_data)  # noqa: SLF001 (hidden from users)
            return {"object": [kind, encode(state)]}
        if isinstance(value, Trimmed):
            return encode(value.kept())
        if isinstance(value, Carried):
            environment, content = value.packed(self.carry)
            return content and {"carried": encode([environment, np.frombuffer(content, np.uint8)])}
        if isinstance(value, enum.EnumMeta):
            return self._once(value, lambda: {"enum": encode(_user_types.enum_class(value))})
        plain = _user_types.plain_value(value)
        if isinstance(value, enum.Enum):
            bits = value.value if isinstance(value, enum.Flag) else None
            member = [type(value), value.name, bits, plain]
            return self._once(value, lambda: {"member": encode(member)})
        if plain is not None:
            return encode(plain)
        return self._once(value, lambda: {"needed": self._needed(encode, value)})

    def _needed(self, encode: Encoder, value: Any) -> Any:
        """A value with no lasting form, which only a pickle can hold."""
        carried = encode(Carried(value))
        if carried is None:
            raise encode.refusal(value)
        return [carried, type(value).__name__]

    def _once(self, value: Any, make: Callable[[], Any]) -> Any:
        if id(value) not in self._numbers:
            self.shared.append(make())
            self._numbers[id(value)] = len(self.shared) - 1, value
        return {"shared": self._numbers[id(value)][0]}


def _pack(root: Any, remove_data: bool, carry: bool) -> bytes:
    objects = _Objects(remove_data, carry)
    encoder = Encoder(objects)
    state = encoder(root)
    document = {"format": FORMAT, "gevlogit": __version__, "state": state, "shared": objects.shared}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("state.json", json.dumps(document), zipfile.ZIP_DEFLATED)
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def restore(content: bytes) -> Any:
    """Rebuild the object in an archive."""
    members = _files.Members(content)
    document = json.loads(members["state.json"])
    if document["format"] > FORMAT:
        raise DataError(
            f"This result was saved by gevlogit {document['gevlogit']} in format "
            f"{document['format']}, newer than the format {FORMAT} that gevlogit {__version__} "
            "reads. Upgrade gevlogit to open it."
        )

    def rebuild(kind: str, state: dict[str, Any]) -> Any:
        return KINDS[kind](migrate(kind, state, document["format"], FORMAT))

    shared: list[Any] = []
    readers: dict[str, Callable[[Any], Any]] = {
        "array": lambda number: np.load(io.BytesIO(members[f"{number}.npy"]), allow_pickle=False),
        "object": lambda pair: rebuild(*pair),
        "widened": lambda pair: widen(*pair),
        "carried": lambda pair: unpack(*pair),
        "needed": lambda pair: _user_types.needed(*pair),
        "enum": lambda parts: _user_types.find_enum(*parts),
        "member": lambda parts: _user_types.enum_member(*parts),
        "shared": shared.__getitem__,
    }
    for tree in document.get("shared", []):
        shared.append(decode(tree, readers))
    return decode(document["state"], readers)


def restore_model(kind: Any, content: bytes) -> Any:
    model = kind.__new__(kind)
    model.__setstate__(restore(content))
    return model


def load(
    fname: str | os.PathLike[str] | IO[bytes], *, namespace: Mapping[str, Any] | None = None
) -> Any:
    """Open a result written by ``save`` or ``pickle.dump``.

    Formulas are code, and a result holds one: open files from trusted sources only.

    Parameters
    ----------
    fname : str, path or binary file
    namespace : dict, optional
        Functions, objects and Enum classes of your own that cannot be imported by name.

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
    content = _files.argument_of(f"{restore.__module__} {restore.__name__}", fname)
    token = SUPPLIED.set(namespace)
    try:
        return restore(content)
    finally:
        SUPPLIED.reset(token)
