"""Running the command's tasks here, or on a Dask cluster."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress

from epsfastrom._utils.optional import require
from epsfastrom.cli import console
from epsfastrom.exceptions import InputError

_SECONDS_TO_CONNECT = 10
_SECONDS_TO_LEAVE = 1


@contextmanager
def executor_at(address: str | None) -> Iterator[Executor | None]:
    """The executor of the Dask scheduler at ``address``, or None without one."""
    if address is None:
        yield None
        return
    distributed = require("distributed", extra="dask", purpose="--scheduler")
    # Dask logs, with tracebacks, the same faults that it then raises.
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        try:
            client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        try:
            if not client.nthreads():
                console.note(f"the scheduler at {address} has no workers yet; waiting for one")
            # The tasks read files, so equal arguments need not give equal results.
            yield client.get_executor(pure=False)
        finally:
            with suppress(TimeoutError):
                client.close(timeout=_SECONDS_TO_LEAVE)
    finally:
        logger.setLevel(level)
