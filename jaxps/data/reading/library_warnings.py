"""The warnings of other libraries, as findings, so that a result lists them."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxps.errors import JaxpsWarning
from jaxps.findings import Finding

# These are about the code or are ours already, and say nothing new of the data.
_PASSED_ON = (
    JaxpsWarning,
    DeprecationWarning,
    FutureWarning,
    PendingDeprecationWarning,
    ResourceWarning,
    ImportWarning,
)
# The filters of warnings belong to the whole process.
_LOCK = threading.RLock()


@contextmanager
def as_findings(findings: list[Finding], subject: str) -> Iterator[None]:
    """Add what libraries warn of in this thread to the findings; `subject` is what they work on."""
    thread, others = threading.get_ident(), list[Any]()

    def note(message: Warning | str, category: type[Warning], *place: object) -> None:
        if threading.get_ident() != thread or issubclass(category, _PASSED_ON):
            others.append((message, category, *place[:2]))
        else:
            text = " ".join(str(message).split())
            findings.append(Finding("library_warning", f"A library warned about {subject}: {text}"))

    try:
        with _LOCK, warnings.catch_warnings():
            warnings.simplefilter("always")
            warnings.showwarning = note  # type: ignore[assignment]
            yield
    finally:
        for warning in others:
            warnings.warn_explicit(*warning)
