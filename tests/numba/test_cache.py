"""Whatever is wrong with the disk cache, a kernel runs and gives the right answer."""

import errno
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from llvmlite.binding import ExecutionEngine
from numba.core import config
from numba.core.caching import IndexDataCacheFile

from skregot._numba import _cache
from skregot._utils import _compiling
from skregot.transport import _compiled
from tests import pins

ROOT = Path(pins.__file__).parents[1]
MODULE = """
from skregot._numba._jit import kernel

@kernel
def doubled(x):
    return 2 * x
"""


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Define the kernel afresh, as a new process would."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    (path := tmp_path / "module.py").write_text(MODULE)
    return lambda: runpy.run_path(str(path), run_name=__name__)["doubled"]


def comes_from_cache(kernel):
    assert kernel(1.5) == 3
    return bool(kernel.stats.cache_hits)


def with_zeros_in_its_code(data):
    start = data.index(b"ELF") if b"ELF" in data else len(data) // 4
    return data[: start + 64] + bytes(512) + data[start + 576 :]


DAMAGE = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "rubbish": lambda data: np.random.default_rng(0).bytes(len(data)),
    "zeros inside": with_zeros_in_its_code,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_replaced(new_kernel, tmp_path, suffix, damage):
    assert not comes_from_cache(new_kernel())
    assert comes_from_cache(new_kernel())
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert not comes_from_cache(new_kernel())
    assert comes_from_cache(new_kernel())


def fill_the_disk(monkeypatch, method):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, method, refuse)


@pytest.mark.parametrize("method", ["_save_index", "_save_data"])
def test_a_full_disk_costs_one_line(new_kernel, monkeypatch, caplog, method):
    _cache._warn_not_saved.cache_clear()
    fill_the_disk(monkeypatch, method)
    assert not comes_from_cache(new_kernel())
    assert not comes_from_cache(new_kernel())
    assert caplog.text.count("NUMBA_CACHE_DIR") == 1


def test_half_a_save_does_not_bring_back_other_code(new_kernel, tmp_path, monkeypatch):
    assert new_kernel()(1) == 2
    next(tmp_path.rglob("*.nbi")).unlink()
    fill_the_disk(monkeypatch, "_save_data")
    assert not comes_from_cache(new_kernel())  # the index now names the file for integers
    assert not comes_from_cache(new_kernel())


def test_the_cache_follows_the_sources_content_and_not_its_time(new_kernel, tmp_path, monkeypatch):
    assert not comes_from_cache(new_kernel())
    os.utime(tmp_path / "module.py", (1e9, 1e9))
    assert comes_from_cache(new_kernel())
    monkeypatch.setattr(_cache, "_digest_of", lambda path: b"an edited helper")
    assert not comes_from_cache(new_kernel())


def test_the_cache_follows_the_files_of_the_kernels_that_a_kernel_calls():
    names = [Path(path).name for path in _cache._sources_of(_compiled._solve.py_func)]
    assert {"_compiled.py", "_simd.py", "_halpern.py", "_network.py", "_linalg.py"} <= set(names)


WORKER = """
import sys, module
print(flush=True), sys.stdin.readline()
print(module.doubled(1.5), len(module.doubled.stats.cache_misses))
"""
HOLDER = """
import pathlib, sys
from skregot._utils._compiling import file_lock
with file_lock(pathlib.Path(sys.argv[1])):
    print(flush=True), sys.stdin.readline()
"""


def started(code, folder, *arguments):
    """Return a process that has printed a line, and waits for one."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", code, *arguments]
    process = subprocess.Popen(command, cwd=folder, env=environment, **pipes)
    assert process.stdout.readline() == "\n"
    return process


def test_of_workers_that_start_together_one_compiles(new_kernel, tmp_path):
    workers = [started(WORKER, tmp_path) for _ in range(3)]
    for worker in workers:
        print(file=worker.stdin, flush=True)
    assert sorted(worker.communicate()[0] for worker in workers) == ["3.0 0\n"] * 2 + ["3.0 1\n"]


def test_a_stuck_or_killed_compiler_holds_nobody_up(new_kernel, tmp_path, monkeypatch):
    kernel = new_kernel()
    monkeypatch.setattr(_compiling, "_LOCK_TIMEOUT", 0.1)
    with started(HOLDER, tmp_path, kernel._cache.lock_path) as holder:
        with kernel._cache.lock_path.open("ab") as file:
            assert _compiling._is_taken(file)
        assert not comes_from_cache(kernel)
        holder.kill()
    with kernel._cache.lock_path.open("ab") as file:
        assert not _compiling._is_taken(file)


def test_a_lock_that_cannot_be_made_stops_nothing(new_kernel):
    kernel = new_kernel()
    kernel._cache.lock_path.mkdir()
    assert not comes_from_cache(kernel)
    assert comes_from_cache(new_kernel())


WITHOUT_PRIVATE_API = """
import pkgutil, sys
from numba.core import caching, codegen, compiler_lock, cpu, serialize, sigutils
owner, name = pkgutil.resolve_name(sys.argv[1]), sys.argv[2]
originals = {o: vars(o)[name] for o in getattr(owner, "__mro__", [owner]) if name in vars(o)}
for holder in originals:
    delattr(holder, name)
import module
for holder, original in originals.items():  # this numba still needs it
    setattr(holder, name, original)
cache = module.doubled._cache
print(module.doubled(1.5), type(cache).__name__, len(module.doubled.stats.cache_hits))
"""


def run_without(folder, owner, name):
    command = [sys.executable, "-c", WITHOUT_PRIVATE_API, f"numba.core.{owner}", name]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).split()


def test_without_a_private_name_numbas_own_cache_serves(new_kernel, tmp_path):
    assert not comes_from_cache(new_kernel())  # which leaves a file of the other kind
    for n_hits in "01":
        assert run_without(tmp_path, "serialize", "dumps") == ["3.0", "FunctionCache", n_hits]
    assert not comes_from_cache(new_kernel())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name"),
    [
        ("caching", "CompileResultCacheImpl"),
        ("caching:Cache", "_load_overload"),
        ("caching:Cache", "flush"),
        ("caching:CompileResultCacheImpl", "rebuild"),
        ("codegen:CPUCodegen", "magic_tuple"),
        ("compiler_lock", "global_compiler_lock"),
        ("cpu:CPUTargetOptions", "_nrt"),
        ("runtime", "rtsys"),
        ("sigutils", "normalize_signature"),
    ],
)
def test_any_missing_private_name_is_noticed(new_kernel, tmp_path, owner, name):
    assert run_without(tmp_path, owner, name) == ["3.0", "FunctionCache", "0"]


@pytest.mark.slow
def test_a_whole_fit_runs_on_numbas_own_cache(tmp_path):
    code = (
        "import sys; sys.modules['skregot._numba._cache'] = None\n"  # so that importing it fails
        "from tests import pins; print(*pins.result_of('palette, unrelated'))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=environment)
    expected = pins.result_of("palette, unrelated")
    np.testing.assert_allclose(np.array(printed.split(), float), expected, atol=pins.ROUNDING)
    assert any(tmp_path.rglob("*.nbc"))


@pytest.mark.parametrize("is_cached", [False, True])
def test_ctrl_c_inside_llvm_is_raised_once_the_kernel_is_ready(new_kernel, monkeypatch, is_cached):
    if is_cached:
        new_kernel()(1.5)
    find = ExecutionEngine._find_module_ptr  # which both of LLVM's callbacks call

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return find(*arguments)

    kernel = new_kernel()
    with monkeypatch.context() as patch:
        patch.setattr(ExecutionEngine, "_find_module_ptr", interrupted)
        with pytest.raises(KeyboardInterrupt):
            kernel(1.5)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert comes_from_cache(kernel) == is_cached
