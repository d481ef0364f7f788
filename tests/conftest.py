import os
from pathlib import Path

import pytest
from hypothesis import settings

# For the workers of a parallel run, whose linear algebra would otherwise fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of third-party files, which the repository does not hold."""
    folder = os.environ.get("EPSFASTROM_TEST_DATA")
    if not folder:
        pytest.skip("needs real files: set EPSFASTROM_TEST_DATA to their folder")
    return Path(folder)
