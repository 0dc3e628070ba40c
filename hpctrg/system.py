"""The operating systems that hpctrg runs on."""

import signal
from importlib import import_module

from hpctrg.errors import JobError


def require_posix() -> None:
    try:
        for name in ("fcntl", "resource"):
            import_module(name)
        signal.SIGUSR1  # noqa: B018
    except (ImportError, AttributeError):
        raise JobError(
            "this system is not supported: hpctrg runs on Linux and macOS, and on Windows under WSL"
        ) from None
