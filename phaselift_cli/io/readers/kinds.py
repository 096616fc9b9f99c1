"""Which reader a file needs. Its first bytes decide; its suffix only where they cannot."""

import gzip
import os
import re
from pathlib import Path

import h5py

from phaselift_cli.errors import InputError
from phaselift_cli.io.readers.base import ArrayFile, reading, unsupported
from phaselift_cli.io.readers.detectors import DetectorFile
from phaselift_cli.io.readers.empad import empad_file
from phaselift_cli.io.readers.hdf5 import Hdf5File
from phaselift_cli.io.readers.matlab import Mat4File, Mat5File, Mat73File
from phaselift_cli.io.readers.memory import MemoryFile, held
from phaselift_cli.io.readers.merlin import MerlinFile
from phaselift_cli.io.readers.netpbm import NetpbmFile
from phaselift_cli.io.readers.numpy_files import MAGIC, NpyFile, NpzFile
from phaselift_cli.io.readers.raw import MrcFile, SpeFile

_START_BYTES = 512
# The name, fabio's reader, and a pattern for the start.
_DETECTORS = (
    ("SMV", "dtrek", rb"\{\s*HEADER_BYTES"),
    ("EDF", "edf", rb"\s*\{\s+[\w-]+ *=[^\n]*;"),
    ("CBF", "cbf", rb"###CBF"),
    ("Bruker", "bruker", rb"FORMAT : *86"),
    ("Bruker", "bruker100", rb"FORMAT : *100"),
    ("mar345", "mar345", rb"\xd2\x04\0\0|\0\0\x04\xd2"),
    ("R-AXIS", "raxis", rb"R-AXIS"),
    ("Oxford Diffraction", "oxd", rb"OD (?:SAPPHIRE|\d)"),
    ("Esperanto", "esperanto", rb"ESPERANTO FORMAT"),
    ("Fit2D mask", "fit2dmask", rb"M\0\0\0A\0\0\0S\0\0\0K"),
)
_UNSUPPORTED: dict[str, bytes | tuple[str, ...]] = {
    "FITS": rb"SIMPLE  =",
    "DICOM": rb"(?s).{128}DICM",
    "NIfTI": rb"(?s).{344}n[i+]1\0",
    "NRRD": rb"NRRD000",
    "NetCDF 3": rb"CDF[\x01\x02\x05]",
    "Zeiss CZI": rb"ZISRAWFILE",
    "Nikon ND2": rb"\xda\xce\xbe\x0a",
    "Andor SIF": rb"Andor Technology",
    "Hamamatsu DCIMG": rb"DCIMG",
    "JPEG 2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "OpenEXR": rb"\x76\x2f\x31\x01",
    "PAM": rb"P7\s",
    "PDF": rb"%PDF",
    "AVI": rb"(?s)RIFF....AVI ",
    "MP4, MOV, HEIF or AVIF": rb"(?s)....ftyp",
    "Python pickle": rb"\x80[\x02-\x05]",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d",
    "Gatan DM3": (".dm3",),
    "Gatan DM4": (".dm4",),
    "Leica LIF": (".lif",),
    "BART CFL": (".cfl",),
    "raw binary": (".raw", ".bin", ".dat"),
}
_CAMERA_RAW = (".dng", ".nef", ".cr2", ".cr3", ".arw", ".orf", ".rw2")  # TIFF shows their preview


def open_file(path: Path) -> ArrayFile:
    if arrays := (held.get() or {}).get(path):
        return MemoryFile(path, arrays)
    if not os.path.isfile(path):
        cause = "not a regular file" if os.path.exists(path) else "no such file"
        raise InputError(f"{path}: {cause}")
    with reading(path), path.open("rb") as stream:
        if not (start := stream.read(_START_BYTES)):
            raise InputError(f"{path}: the file is empty")
        if path.suffix.lower() in _CAMERA_RAW:
            raise unsupported(path, "camera raw")
        return _common(path, start) or _detector(path, start) or _other(path, start)


def _common(path: Path, start: bytes) -> ArrayFile | None:
    if start.startswith(MAGIC):
        return NpyFile(path)
    if start.startswith(b"PK"):
        return NpzFile(path)
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        from phaselift_cli.io.readers.tiff import TiffFile  # loaded only when needed

        return TiffFile(path)
    if h5py.is_hdf5(path):
        master = path.with_name(f"{path.stem}_master.h5")
        if master.is_file() and "STEM Metadata" in Hdf5File(path).members("/"):  # of an Arina
            return Hdf5File(master)
        return Mat73File(path) if start.startswith(b"MATLAB") else Hdf5File(path)
    if start.startswith(b"MATLAB") or start[124:128] in (b"\0\1IM", b"\1\0MI"):
        return Mat5File(path)
    if path.suffix.lower() == ".mat" and 0 in start[:4]:
        return Mat4File(path)
    return NetpbmFile(path) if re.match(rb"P[2356][\s#]", start) else None


def _detector(path: Path, start: bytes) -> ArrayFile | None:
    if start[208:212] == b"MAP " or path.suffix.lower() in (".mrc", ".mrcs"):
        return MrcFile(path)
    if start.startswith(b"MQ1,"):
        return MerlinFile(path)
    if path.suffix.lower() == ".hdr" and path.with_suffix(".mib").is_file():
        return MerlinFile(path.with_suffix(".mib"))
    if empad := empad_file(path):
        return empad
    if path.suffix.lower() == ".spe":
        return SpeFile(path)
    if path.suffix == ".gz" and start.startswith(b"\x1f\x8b"):  # fabio unpacks by the suffix
        with gzip.open(path) as stream:
            start = stream.read(_START_BYTES)
    for name, reader, sign in _DETECTORS:
        if re.match(sign, start):
            return DetectorFile(path, name, reader)
    return None


def _other(path: Path, start: bytes) -> ArrayFile:
    is_picture = re.match(rb"\x89PNG|\xff\xd8\xff|GIF8|BM|P[14Ff]\s", start)
    is_text = re.fullmatch(rb"(?:\xef\xbb\xbf)?[\t\n\r -~]+", start[:64])
    for name, sign in () if is_picture else _UNSUPPORTED.items():
        if (
            re.match(sign, start)
            if isinstance(sign, bytes)
            else not is_text and path.suffix.lower() in sign
        ):
            raise unsupported(path, name)
    if is_text and not is_picture:
        raise InputError(
            f"{path}: is text, not in a known format for arrays such as NPY, TIFF or HDF5; "
            "if it is a config, its name must end in .yaml"
        )
    from phaselift_cli.io.readers.pictures import PictureFile

    return PictureFile(path)
