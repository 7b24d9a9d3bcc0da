"""The lifetimes of communicators and of PETSc's parallel objects.

Python frees objects at different times on different ranks, whereas MPI and PETSc need all ranks to do so together.
"""

import ctypes
import gc

import firedrake as fd
from mpi4py import MPI

_ANCHORED = MPI.Comm.Create_keyval()
_ENSEMBLES: list[fd.Ensemble] = []


def anchor(comm: MPI.Comm) -> None:
    """Keep PETSc's copy of `comm` to the end, by an object that is never freed. Collective.

    PETSc drops the copy with its last object. If one rank has an object more than the others, the clean-up at exit
    makes a new copy on those others only, and they all wait for ever.
    """
    if comm.size > 1 and not comm.Get_attr(_ANCHORED):
        comm.Set_attr(_ANCHORED, True)
        fd.PETSc.Vec().create(comm).incRef()


def collect_garbage(comm: MPI.Comm) -> None:
    """Free Python's reference cycles, then PETSc's unreferenced parallel objects. Collective."""
    gc.collect()
    fd.PETSc.garbage_cleanup(comm)
    # glibc keeps freed blocks for later, but maps new memory for a large array even so.
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim:
        trim(0)


def keep_alive(ensemble: fd.Ensemble) -> fd.Ensemble:
    """Keep `ensemble` alive until the program ends, and return it.

    An ensemble that is garbage-collected frees its communicators, on which meshes may still live.
    """
    _ENSEMBLES.append(ensemble)
    return ensemble
