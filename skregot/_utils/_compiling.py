"""What the user is told while kernels compile, and the hook by which the command helps."""

import logging
import time
from collections.abc import Callable

_IN_A_FIRST_FIT = 21  # kernels
_SECONDS_BETWEEN_REPORTS = 1.5


class Compiling:
    """numba compiles one thing at a time, and its lock guards this too."""

    def __init__(self) -> None:
        self.n_ready = 0
        self.on_miss: Callable[[str], None] | None = None  # is given the kernel's module
        self._reported: float | None = None

    def begin(self) -> None:
        """Report that a kernel is about to be compiled, or waited for."""
        if self._reported is None:
            self._report("compiling for this machine; later runs reuse the result.")
        elif time.monotonic() - self._reported >= _SECONDS_BETWEEN_REPORTS:
            whole = f" of about {_IN_A_FIRST_FIT}" if self.n_ready < _IN_A_FIRST_FIT else ""
            self._report(f"compiling: {self.n_ready}{whole} routines are ready.")

    def _report(self, text: str) -> None:
        self._reported = time.monotonic()
        logging.getLogger("skregot").warning("skregot: %s", text)


compiling = Compiling()
