"""Pickles for another process that has some of their parts already."""

import io
import pickle
from collections.abc import Sequence
from typing import Any


def pack(value: object, constants: Sequence[object] = (), pickler: Any = pickle.Pickler) -> bytes:
    """A pickle in which each of the constants is only its position."""
    positions, buffer = {id(constant): k for k, constant in enumerate(constants)}, io.BytesIO()

    class Pickler(pickler):
        def persistent_id(self, part: object) -> int | None:
            return positions.get(id(part))

    Pickler(buffer, pickle.HIGHEST_PROTOCOL).dump(value)
    return buffer.getvalue()


def unpack(packed: bytes, constants: Sequence[object] = ()) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, position: int) -> object:
            return constants[position]

    return Unpickler(io.BytesIO(packed)).load()
