"""Importing the dependencies that come with an extra."""

import importlib
from types import ModuleType


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import ``module``, or say which extra ("plot", "progress", "jwst", "dask") provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, which is not installed: run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in the epsfastrom source folder'
        ) from error
