"""One checksum for the arrays of a measurement."""

import hashlib

import numpy as np


def checksum_of(*arrays: np.ndarray | None) -> str:
    """SHA-256 of shapes and values. The types that the values are held in do not matter."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(None if array is None else array.shape).encode())
        if array is not None:
            wide = {"b": "u1", "c": "<c16"}.get(array.dtype.kind, "<f8")
            for part in array if array.ndim > 2 else [array]:
                digest.update(np.ascontiguousarray(part, wide).data)
    return digest.hexdigest()
