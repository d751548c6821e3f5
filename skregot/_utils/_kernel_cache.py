"""numba's disk cache, made so that nothing wrong with it can stop a run."""

import hashlib
import logging
import pickle
from contextlib import suppress
from functools import cache
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature


class _WithChecksum(CompileResultCacheImpl):
    """Damaged machine code can still unpickle, and would then crash the process."""

    def reduce(self, cres: Any) -> tuple[bytes, bytes]:
        data = dumps(super().reduce(cres))
        return self._checksum(data, cres.codegen), data

    def rebuild(self, target_context: Any, payload: tuple[bytes, bytes]) -> Any:
        checksum, data = payload
        if checksum != self._checksum(data, target_context.codegen()):
            raise ValueError("The cached kernel is damaged or stale.")
        return super().rebuild(target_context, pickle.loads(data))

    def _checksum(self, data: bytes, codegen: Any) -> bytes:
        made_for = self.locator.get_source_stamp(), codegen.magic_tuple()
        return hashlib.sha256(repr(made_for).encode() + data).digest()


class KernelCache(FunctionCache):
    """What cannot be loaded is compiled again, and what cannot be saved is only used."""

    _impl_class = _WithChecksum

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            compiled = super().load_overload(sig, target_context)
        except Exception:  # unpickling rubbish can raise anything
            with suppress(OSError):
                self.flush()  # a damaged index would stop the new result from being saved
            return None
        # A save that failed halfway leaves the index pointing at another signature's file.
        if compiled is None or tuple(compiled.signature.args) != normalize_signature(sig)[0]:
            return None
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:  # no room, or a damaged index that could not be replaced
            _say_not_saved()


@cache  # so that it is said once
def _say_not_saved() -> None:
    logging.getLogger("skregot").warning(
        "skregot: the compiled code could not be saved, so the next run will compile again. Free "
        "some disk space, or set NUMBA_CACHE_DIR to a folder that has room."
    )
