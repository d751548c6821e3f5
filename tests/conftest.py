import os
import signal

import pytest
import scipy.linalg  # noqa: F401  Its own BLAS has to be loaded to be limited.
from threadpoolctl import threadpool_limits

from skregot._numba import _scope
from skregot.io import _save, transfer_files
from tests.formats.files import save
from tests.pictures import photo

if "PYTEST_XDIST_WORKER" in os.environ:  # each core has a worker, so BLAS's threads would only spin
    threadpool_limits(1, "blas")

# A shell's background job ignores SIGINT, which the tests of Ctrl-C need.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def no_compile_messages(monkeypatch):
    """On a cold cache, they would land in the log of whichever test first needs a kernel."""
    monkeypatch.setattr(_scope, "_announce_compiling", lambda: None)


@pytest.fixture
def source():
    return photo("chelsea")


@pytest.fixture
def reference():
    return photo("china")


@pytest.fixture
def reference_file(tmp_path, reference):
    return save(tmp_path / "reference.png", reference)


@pytest.fixture
def recolor(tmp_path, reference_file, monkeypatch):
    """Recolour one file, and return its FileResult. It is encoded even if it is unchanged."""
    monkeypatch.setattr(_save, "_may_be_copied", lambda *_: False)

    def run(path, name="out.png", reference=reference_file, **options):
        options = {"n_colors": 30, "force": True} | options
        (result,) = transfer_files(path, reference, tmp_path / name, **options)
        assert result.error is None
        return result

    return run
