"""The compiled modules, as extension-helpers collects them at build time."""

import os
import sys
from pathlib import Path

from setuptools import Extension

FOLDER = Path(os.path.relpath(Path(__file__).parent))

# No -march and no -ffast-math: wheels stay portable, and NaN keeps its meaning.
FLAGS = [] if sys.platform == "win32" else ["-O3", "-fno-math-errno", "-fno-trapping-math", "-g0"]


def get_extensions() -> list[Extension]:
    """One extension for each Cython source."""
    return [
        Extension(
            f"epsfastrom._kernels.{source.stem}",
            [str(source)],
            depends=[str(header) for header in sorted(FOLDER.glob("*.pxd"))],
            extra_compile_args=FLAGS,
        )
        for source in sorted(FOLDER.glob("*.pyx"))
    ]
