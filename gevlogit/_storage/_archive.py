"""The saved file: a pickle that holds one call, ``restore(archive)``.

The archive is a zip file of ``state.json`` and ``.npy`` arrays. The outer pickle is what lets
``pickle.load`` and ``statsmodels.api.load`` open the same file. The paths of `restore` and
`restore_model`, and each class's ``kind``, are part of the format and can never change.
"""

from __future__ import annotations

import enum
import io
import json
import pickle
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np

from gevlogit._errors import DataError
from gevlogit._storage import _files, _user_objects
from gevlogit._storage._codec import Encoder, Json, decode
from gevlogit._storage._frames import Readers, UsedColumns, with_spare_columns
from gevlogit._storage._migrations import migrate
from gevlogit._storage._user_objects import PickleOnly
from gevlogit._types import State
from gevlogit._version import __version__

FORMAT = 3
#: By each kind of result, the function that rebuilds one from its state.
KINDS: dict[str, Callable[[State], object]] = {}


class _ObjectEncoder(Encoder):
    """Also encodes results, and objects of the user's own classes.

    ``for_pickle`` is true for a pickle, which may hold what has no lasting form, and false for a
    saved file.
    """

    def __init__(self, remove_data: bool, for_pickle: bool) -> None:
        super().__init__()
        self.remove_data, self.for_pickle = remove_data, for_pickle
        #: Values that many cells refer to, each stored once.
        self.shared: list[Json] = []
        #: By a value's id, its place in ``shared``. The value is kept so that its id is not reused.
        self._places: dict[int, tuple[int, object]] = {}

    def encode_other(self, value: Any) -> Json:
        """Encode a value that the codec does not know, or refuse it."""
        # A results wrapper forwards these two attributes without being a Saveable.
        kind = getattr(value, "_kind", None)
        if isinstance(kind, str) and kind in KINDS:
            state = value._to_state(self.remove_data)  # noqa: SLF001 (hidden from users)
            return {"object": [kind, self.encode(state)]}
        if isinstance(value, UsedColumns):
            return self.encode(value.kept())
        if isinstance(value, PickleOnly):
            pickled = value.pickled(self.for_pickle)
            return None if pickled is None else {"carried": self.encode(pickled)}

        if isinstance(value, enum.EnumMeta):
            return self._once(value, lambda: {"enum": self.encode(_user_objects.enum_class(value))})
        plain = _user_objects.plain_value(value)
        if isinstance(value, enum.Enum):
            bits = value.value if isinstance(value, enum.Flag) else None
            member = [type(value), value.name, bits, plain]
            return self._once(value, lambda: {"member": self.encode(member)})
        if plain is not None:
            return self.encode(plain)
        return self._once(value, lambda: {"needed": self._needed(value)})

    def _needed(self, value: object) -> Json:
        """Encode a label or an id that has no lasting form, and that only a pickle can hold."""
        pickled = self.encode(PickleOnly(value))
        if pickled is None:
            raise self.refusal(value)
        return [pickled, type(value).__name__]

    def _once(self, value: object, encoded: Callable[[], Json]) -> Json:
        """Refer to a shared value, which is encoded only the first time that it is met."""
        if id(value) not in self._places:
            self.shared.append(encoded())
            self._places[id(value)] = len(self.shared) - 1, value
        return {"shared": self._places[id(value)][0]}


def pack(value: object, remove_data: bool = False, for_pickle: bool = False) -> bytes:
    """Return the archive that holds a result, or a state."""
    encoder = _ObjectEncoder(remove_data, for_pickle)
    state = encoder.encode(value)
    document = {"format": FORMAT, "gevlogit": __version__, "state": state, "shared": encoder.shared}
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

    def rebuild(kind: str, state: State) -> object:
        return KINDS[kind](migrate(kind, state, document["format"], FORMAT))

    shared: list[object] = []
    readers: Readers = {
        "array": lambda number: np.load(io.BytesIO(members[f"{number}.npy"]), allow_pickle=False),
        "object": lambda pair: rebuild(*pair),
        "widened": lambda pair: with_spare_columns(*pair),
        "carried": lambda pair: _user_objects.unpickle(*pair),
        "needed": lambda pair: _user_objects.needed_value(*pair),
        "enum": lambda parts: _user_objects.find_enum(*parts),
        "member": lambda parts: _user_objects.enum_member(*parts),
        "shared": shared.__getitem__,
    }
    for tree in document.get("shared", []):
        shared.append(decode(tree, readers))
    return decode(document["state"], readers)


def restore_model(model_class: type[Any], content: bytes) -> object:
    """Rebuild a pickled model, without running its constructor."""
    model = object.__new__(model_class)
    model.__setstate__(restore(content))
    return model


class _RestoreCall:
    """Pickles as the call ``restore(archive)``."""

    def __init__(self, archive: bytes) -> None:
        self.archive = archive

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        return restore, (self.archive,)


def file_content(result: object, remove_data: bool) -> bytes:
    """Return the bytes of the saved file for a result."""
    return pickle.dumps(_RestoreCall(pack(result, remove_data)), protocol=4)
