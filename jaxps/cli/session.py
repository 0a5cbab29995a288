"""The connection to the Dask scheduler of --scheduler."""

import contextlib
import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxps.errors import InputError, require

if TYPE_CHECKING:
    from jaxps.engine.executors import Executor


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator["Executor | None"]:
    """A Dask client for the scheduler, or None without one."""
    if address is None:
        yield None
        return
    distributed = require("distributed", "dask")
    # The engine says in a line what goes wrong; Dask would log it again, with tracebacks.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client
