"""PNG, JPEG, BMP and the like: the picture as a viewer shows it, at its full bit depth."""

from collections.abc import Iterator
from contextlib import contextmanager

import imageio.v3 as iio
import numpy as np
from PIL import Image

from phaselift_cli.errors import InputError
from phaselift_cli.io.readers.base import ArrayFile, Stated, StoredArray

FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP")
ORIENTATION_TAG = 274
_GREY_TYPES = {"1": bool, "L": np.uint8, "I;16": np.uint16, "I": np.uint16, "F": np.float32}


def upright(values: np.ndarray, orientation: int, row_axis: int) -> np.ndarray:
    """Apply an EXIF or TIFF orientation."""
    rows, columns = row_axis, row_axis + 1
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(rows, columns)
    flips = {2: [columns], 3: [rows, columns], 4: [rows], 6: [columns], 7: [rows, columns]}
    return np.flip(values, tuple((flips | {8: [rows]}).get(orientation, [])))


def upright_shape(shape: tuple[int, ...], orientation: int, row_axis: int) -> tuple[int, ...]:
    if orientation not in (5, 6, 7, 8):
        return shape
    return (*shape[:row_axis], shape[row_axis + 1], shape[row_axis], *shape[row_axis + 2 :])


class PictureFile(ArrayFile):
    kind = "picture"

    def _array(self, name: str) -> StoredArray:
        with self.path.open("rb") as stream:
            header = stream.read(26)
        with self._opened() as picture:
            is_grey = picture.mode in _GREY_TYPES and picture.format != "GIF"
            bits = header[24] if picture.format == "PNG" else 8
            is_deep = bits == 16 and not is_grey  # Pillow would read these as 8-bit
            count = getattr(picture, "n_frames", 1) if picture.format != "MPO" else 1
            shape: tuple[int, ...] = (1 if is_deep else count, picture.height, picture.width)
            dtype = np.dtype(_GREY_TYPES[picture.mode] if is_grey else "u2" if is_deep else "u1")
            # The base class reads the header's EXIF; the PNG plugin would decode the picture.
            orientation = Image.Image.getexif(picture).get(ORIENTATION_TAG, 1)
            clear, is_lossy = picture.info.get("transparency"), picture.format in ("JPEG", "MPO")
        if not is_grey:
            is_opaque = is_deep and clear is None
            shape = (*shape, {2: 3, 4: 2}.get(header[25], 4) if is_opaque else 4)
        white = 2 ** (bits if is_grey and bits < 8 else 8 * dtype.itemsize) - 1

        def fetch() -> np.ndarray:
            with self._opened() as picture:
                picture.verify()
            if is_deep:
                import imagecodecs

                decoded = imagecodecs.png_decode(self.path.read_bytes())
                return upright(decoded[None, :, :, : shape[-1]], orientation, 1)
            values = np.empty(shape, dtype)
            with self.path.open("rb") as stream:
                pages = iio.imiter(stream, plugin="pillow", mode=None if is_grey else "RGBA")
                for frame, page in zip(values, pages, strict=False):
                    frame[:] = page
            if 1 < white < 255:  # Pillow stretches 2 and 4 bits to 8
                values //= 255 // white
            if is_grey and clear is not None:
                values[values == clear] = 0
            return upright(values, orientation, 1)

        remarks = ("is a JPEG, whose compression has changed the values",) * is_lossy
        return StoredArray(
            str(self.path),
            upright_shape(shape, orientation, 1),
            dtype,
            self.path.stat().st_size,
            fetch,
            "picture",
            colour=not is_grey,
            stated=Stated(white if dtype.kind == "u" else None, remarks=remarks),
        )

    @contextmanager
    def _opened(self) -> Iterator[Image.Image]:
        try:
            with Image.open(self.path, formats=FORMATS) as picture:
                yield picture
        except Image.DecompressionBombError as error:
            raise InputError(f"{self.path}: too large: {error}") from None
        except Image.UnidentifiedImageError:
            raise InputError(
                f"{self.path}: is not in a known format (HDF5, CXI, NeXus, TIFF, NPY, NPZ, MAT, "
                "PNG, JPEG, BMP, GIF, PGM, WebP, EDF, CBF), or its header is broken"
            ) from None
