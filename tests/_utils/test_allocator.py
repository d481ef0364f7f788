"""A task reuses its freed memory, even in the environment of Dask's workers."""

import os
import platform
import subprocess
import sys

import pytest

COUNT_NEW_PAGES = """
import resource
import numpy as np
from epsfastrom._utils.allocator import reusing_memory

def new_pages():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(2**17)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with reusing_memory():
    print(new_pages())
print(new_pages())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only this allocator is set")
def test_memory_is_reused_during_a_task_and_given_back_after_it():
    import resource

    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    output = subprocess.check_output([sys.executable, "-c", COUNT_NEW_PAGES], env=environment)
    during, after = map(int, output.split())
    pages_of_an_array = 2**20 / resource.getpagesize()
    assert during < 2 * pages_of_an_array
    assert after > 25 * pages_of_an_array
