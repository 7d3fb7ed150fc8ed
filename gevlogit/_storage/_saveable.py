"""What a class inherits so that it can be saved, pickled and copied, and `load`."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping
from typing import IO, Any, ClassVar, TypeVar

from gevlogit._storage import _files
from gevlogit._storage._archive import KINDS, file_content, pack, restore, restore_model
from gevlogit._storage._user_objects import SUPPLIED_NAMES
from gevlogit._types import State

T = TypeVar("T")


class SavedFields:
    """Keys of the saved format, each with the field that holds its value.

    In ``SavedFields("labels", spec="schema")`` the field ``labels`` is saved under its own name
    and the field ``schema`` under the key "spec". So a field may be renamed, and its key stay.
    """

    def __init__(self, *names: str, **renamed: str) -> None:
        self._fields = {**{name: name for name in names}, **renamed}

    def write(self, record: object) -> State:
        """Return the record's state."""
        return {key: getattr(record, name) for key, name in self._fields.items()}

    def read(self, state: Mapping[str, Any]) -> State:
        """Return the record's arguments. A key that an older file lacks keeps its default."""
        return {name: state[key] for key, name in self._fields.items() if key in state}


class _Copyable:
    """Copies attributes directly. Otherwise `copy` would go through a pickle, which keeps less."""

    def __copy__(self: T) -> T:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self: T, memo: dict[int, object]) -> T:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


class PicklableModel(_Copyable):
    """Gives copying and pickling to a model, which has ``_to_state`` and ``__setstate__``."""

    def _to_state(self, remove_data: bool) -> State:
        """Return the state from which ``__setstate__`` rebuilds the model."""
        raise NotImplementedError

    def __reduce__(self) -> tuple[Callable[[type, bytes], object], tuple[type, bytes]]:
        return restore_model, (type(self), pack(self._to_state(False), for_pickle=True))


class Saveable(_Copyable):
    """Gives ``save``, ``load`` and pickling to a class with ``_to_state`` and ``_from_state``.

    A subclass names its kind in the format: ``class Effect(Saveable, kind="effect")``.
    """

    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls._kind = kind
            KINDS[kind] = cls._from_state

    def _to_state(self, remove_data: bool) -> State:
        """Return a dict of plain values, arrays, pandas objects and other saveable objects."""
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: State) -> object:
        """Rebuild an object from the state of today's format."""
        raise NotImplementedError

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        return restore, (pack(self, for_pickle=True),)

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
        _files.write(fname, file_content(self, remove_data))

    @classmethod
    def load(
        cls,
        fname: str | os.PathLike[str] | IO[bytes],
        *,
        namespace: Mapping[str, object] | None = None,
    ) -> Any:
        """Open a saved result: the same as `gevlogit.load`."""
        return load(fname, namespace=namespace)


def load(
    fname: str | os.PathLike[str] | IO[bytes], *, namespace: Mapping[str, object] | None = None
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
    token = SUPPLIED_NAMES.set(namespace)
    try:
        return restore(content)
    finally:
        SUPPLIED_NAMES.reset(token)
