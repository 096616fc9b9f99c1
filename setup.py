"""Builds the C kernels, once for each vector width. Without a compiler, NumPy stands in."""

import platform
from pathlib import Path

from setuptools import Extension, setup

NATIVE = Path("phaselift_cli/core/native")
COMMON = [
    "-O3",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=fast",
    "-fopenmp-simd",
    "-g0",
]
FLAGS: dict[int, list[str]] = {4: []}
if platform.machine().lower() in ("x86_64", "amd64"):
    FLAGS |= {8: ["-mavx2", "-mfma"], 16: ["-mavx512f", "-mavx512dq", "-mfma", "-mprfchw"]}

setup(
    ext_modules=[
        Extension(
            f"phaselift_cli.core.native._lanes{lanes}",
            sources=[(NATIVE / f"build_{lanes}.c").as_posix()],
            depends=sorted(header.as_posix() for header in NATIVE.glob("*.h")),
            extra_compile_args=COMMON + flags,
            optional=True,
        )
        for lanes, flags in FLAGS.items()
    ]
)
