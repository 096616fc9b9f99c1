"""MAT files before version 7.3. Later ones are HDF5."""

from functools import cached_property

import numpy as np

from phaselift_cli.io.readers.base import ArrayFile, StoredArray

_TYPES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class MatFile(ArrayFile):
    kind = "MAT"

    @cached_property
    def _variables(self) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
        import scipy.io  # slow to load, and most runs never need it

        with self.path.open("rb") as stream:
            found = scipy.io.whosmat(stream)
        return {name: (shape, np.dtype(_TYPES[of])) for name, shape, of in found if of in _TYPES}

    def _names(self) -> list[str]:
        return list(self._variables)

    def _array(self, name: str) -> StoredArray:
        shape, dtype = self._variables[name]

        def fetch() -> np.ndarray:
            import scipy.io

            with self.path.open("rb") as stream:
                values = scipy.io.loadmat(stream, variable_names=[name])[name]
            # MATLAB stores whole doubles as small integers, whose maximum would pass for a gap.
            # `mat_dtype=True` would undo that too, but drops imaginary parts.
            return values if np.iscomplexobj(values) else values.astype(dtype, copy=False)

        return StoredArray(
            self.label(name), shape, dtype, self.path.stat().st_size, fetch, origin="matlab"
        )
