"""Settings and hooks of pytest for the whole suite, mostly so that tests on several MPI ranks run well."""

import ctypes
import fcntl
import gc
import itertools
import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import settings
from mpi4py import MPI

os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")  # the tests have more ranks than cores
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or else each of the many child processes compiles for seconds
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure(config):
    """Let the tests start mpiexec in child processes.

    Open MPI's start-up sets environment variables that `os.environ` does not see, and with those a child's mpiexec
    refuses to run. So they are read from the C library's `environ`, and unset.
    """
    if MPI.COMM_WORLD.size == 1:
        environ = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
        for name in {entry.partition(b"=")[0] for entry in itertools.takewhile(bool, environ)} - set(os.environb):
            os.unsetenv(name)
    if hasattr(config, "workerinput"):  # mpi-pytest starts its ranks as this process was started
        sys.argv[0] = shutil.which("pytest") or sys.argv[0]


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Importing Firedrake makes many objects that are never freed. Not searching them saves a process a second."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def has_several_ranks(item):
    return bool(item.get_closest_marker("parallel")) and "nprocs=1" not in item.name


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Starting MPI takes seconds. So a repeat of a serial test on several ranks is slow, and all such tests go last."""
    serial = {(item.path, item.originalname) for item in items if not has_several_ranks(item)}
    for item in filter(has_several_ranks, items):
        if (item.path, item.originalname) in serial:
            item.add_marker("slow")
    items.sort(key=has_several_ranks)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol(item):
    """Under `-n`, a test on several ranks has the machine to itself: beside a busy process, they crawl."""
    if not hasattr(item.config, "workerinput"):
        return (yield)
    folder = Path(item.config.option.basetemp).parent
    alone = has_several_ranks(item)
    # Serial tests share the lock on the cores, and a parallel test takes it alone. A test holds the queue while it
    # waits, so that later serial tests cannot starve a parallel one.
    with (folder / "queue.lock").open("w") as queue, (folder / "cores.lock").open("w") as cores:
        fcntl.flock(queue, fcntl.LOCK_EX)
        fcntl.flock(cores, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
        fcntl.flock(queue, fcntl.LOCK_UN)
        try:
            return (yield)
        finally:
            fcntl.flock(cores, fcntl.LOCK_UN)


@pytest.fixture
def shared_path(tmp_path):
    """The same folder on every rank."""
    return Path(MPI.COMM_WORLD.bcast(tmp_path))
