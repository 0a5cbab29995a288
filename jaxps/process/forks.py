"""Refusing to run JAX in a forked process, where it would wait for threads that were not copied."""

import os
import sys

_jax_was_running = False


def _note_fork() -> None:
    global _jax_was_running
    # No public function tells this without starting JAX.
    _jax_was_running = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def check_not_forked() -> None:
    if _jax_was_running:
        from jaxps.errors import JaxpsError

        raise JaxpsError(
            "This process was forked from one in which JAX had started, and JAX would hang in it. "
            'Start processes with "spawn": multiprocessing.get_context("spawn").Pool(), or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
