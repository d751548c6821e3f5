"""A disk cache for kernels that survives damage, full disks and concurrent processes.

It extends numba's private caching API. `_jit.kernel` falls back on numba's own cache if a name that
is used here is missing.
"""

import hashlib
import logging
import pickle
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache, partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.codegen import JITCPUCodegen
from numba.core.compiler_lock import global_compiler_lock
from numba.core.cpu import CPUTargetOptions
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature

from skregot._utils._compiling import compiling, deferred_interrupts, file_lock

# Their code is a part of every kernel.
_INLINED = [str(Path(__file__).with_name(name)) for name in ("_jit.py", "_simd.py")]


def compile_with_checked_cache(
    function: Callable[..., Any], options: dict[str, Any], allocates: bool
) -> Callable[..., Any]:
    """Return ``numba.njit(**options)(function)``, with a `KernelCache` and progress messages.

    Raises AttributeError or TypeError, before anything is compiled, if numba lacks a private name
    that this module uses.
    """
    _require(CPUTargetOptions, "no_cfunc_wrapper", "_nrt")
    options = options | {"no_cfunc_wrapper": True, "_nrt": allocates}
    compiled: Any = numba.njit(**options)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        _require(compiled, "_cache")
        with suppress(RuntimeError):  # numba found no folder that it can write to
            compiled._cache = KernelCache(function)  # what cache=True sets, with our class
        compiled.compile = partial(_load_or_compile, compiled, compiled.compile)
    return compiled


def _require(owner: object, *names: str) -> None:
    """Raise AttributeError now for names that would be used only later, or only assigned to."""
    attrgetter(*names)(owner)


class NotCached(Exception):
    """Raised by a `KernelCache` in place of compiling, inside its `required` block."""


class _WithChecksum(CompileResultCacheImpl):
    """Adds a checksum, since damaged machine code can unpickle and then crash the process."""

    source_stamp: object

    def reduce(self, cres: Any) -> tuple[bytes, bytes]:
        data = dumps(super().reduce(cres))
        return self._checksum(data, cres.codegen), data

    def rebuild(self, target_context: Any, payload: tuple[bytes, bytes]) -> Any:
        checksum, data = payload
        if checksum != self._checksum(data, target_context.codegen()):
            raise ValueError("The cached kernel is damaged or stale.")
        return super().rebuild(target_context, pickle.loads(data))

    def _checksum(self, data: bytes, codegen: Any) -> bytes:
        made_for = self.source_stamp, codegen.magic_tuple()
        return hashlib.sha256(repr(made_for).encode() + data).digest()


class KernelCache(FunctionCache):
    """A cache that compiles again what it cannot load, and runs what it cannot save."""

    _impl_class = _WithChecksum

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        _require(self, "_load_overload", "flush", "_cache_file._source_stamp", "_impl._checksum")
        _require(CompileResultCacheImpl, "reduce", "rebuild")
        _require(rtsys, "initialize")
        _require(JITCPUCodegen, "magic_tuple")
        self.lock_path = Path(self.cache_path, f"{self._impl.filename_base}.lock")
        self._is_required = False
        # By content, since numba may go by a file's time, which an image's layers round.
        with suppress(OSError):  # the source may be in an archive
            self._cache_file._source_stamp = b"".join(map(_digest_of, _sources_of(function)))
        self._impl.source_stamp = self._cache_file._source_stamp

    @contextmanager
    def required(self) -> Iterator[None]:
        """Raise `NotCached` where numba would go on to compile."""
        self._is_required = True
        try:
            yield
        finally:
            self._is_required = False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba's own method first imports all that compiling needs, a third of a short run.
            rtsys.initialize(target_context)
            compiled = self._load_overload(sig, target_context)
        except Exception:  # unpickling rubbish can raise anything
            with suppress(OSError):
                self.flush()  # a damaged index would stop the new result from being saved
            compiled = None
        # A save that failed halfway leaves the index pointing at another signature's file.
        if compiled is not None and tuple(compiled.signature.args) == normalize_signature(sig)[0]:
            return compiled
        if self._is_required:
            raise NotCached
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:  # no room, or a damaged index that could not be replaced
            _warn_not_saved()


def _sources_of(function: Any) -> list[str]:
    """Return a kernel's file, and those of the kernels that its module imports and so may link."""
    own = function.__code__.co_filename
    kernels = (x.py_func for x in function.__globals__.values() if isinstance(x, Dispatcher))
    return [own, *_INLINED, *sorted({other.__code__.co_filename for other in kernels} - {own})]


@cache
def _digest_of(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


@cache  # so that it is said once
def _warn_not_saved() -> None:
    logging.getLogger("skregot").warning(
        "skregot: the compiled code could not be saved, so the next run will compile again. Free "
        "some disk space, or set NUMBA_CACHE_DIR to a folder that has room."
    )


def _load_or_compile(compiled: Any, numba_compile: Callable[[Any], Any], signature: Any) -> Any:
    """Let one process compile a kernel while the others wait for the result, and say so."""
    with global_compiler_lock:
        entry = _load(compiled._cache, numba_compile, signature)
        if entry is None:
            compiling.begin()
            with _turn_to_compile(compiled), deferred_interrupts():
                entry = numba_compile(signature)
        compiling.n_ready += 1
        return entry


def _load(cache: Any, numba_compile: Callable[[Any], Any], signature: Any) -> Any:
    if isinstance(cache, KernelCache):
        with deferred_interrupts(), suppress(NotCached), cache.required():
            return numba_compile(signature)
    return None


def _turn_to_compile(compiled: Any) -> AbstractContextManager[None]:
    if not isinstance(compiled._cache, KernelCache):  # so processes can share nothing
        return nullcontext()
    if compiling.on_compile:
        compiling.on_compile(compiled.py_func.__module__)
    return file_lock(compiled._cache.lock_path)
