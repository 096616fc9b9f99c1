"""Small text files, in the encodings that editors save."""

import math
from pathlib import Path

from charset_normalizer import from_bytes

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import MAX_TEXT_BYTES, format_bytes

ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]  # the first that fits is taken


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """The file's text, with Unix line ends and plain spaces."""
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if len(raw) > limit:
        raise InputError(f"{path}: too large: the limit for text is {format_bytes(limit)}")
    # The library ranks by likeness to prose, which would garble a table with ° or × in UTF-8.
    readings = from_bytes(raw, cp_isolation=ENCODINGS, threshold=math.inf)
    found = min(readings, key=lambda each: ENCODINGS.index(each.encoding), default=None)
    if found is None or "\0" in (text := str(found)):
        raise InputError(f"{path}: not a text file, or not saved as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")
