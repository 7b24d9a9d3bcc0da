"""Loops that NumPy cannot express, written in C beside the module that uses them.

PyOP2 compiles each file on first use and caches it, as it does Firedrake's own kernels.
"""

import ctypes
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import petsctools
from firedrake import PETSc
from mpi4py import MPI
from numpy.ctypeslib import as_ctypes_type, ndpointer
from pyop2.compilation import load

Argument = np.ndarray | PETSc.Object | int | float

_NUMBERS = {
    "PetscInt": PETSc.IntType,
    "int8_t": np.int8,
    "int64_t": np.int64,
    "double": np.float64,
    "float": np.float32,
    "bool": np.bool_,
}
_PROTOTYPE = re.compile(r"^PetscErrorCode (\w+)\(([^)]*)\)", re.MULTILINE)
_PARAMETER = re.compile(r"(const )?(\w+) (\*?)")


def _argument_type(parameter: str) -> type:
    match = _PARAMETER.match(parameter.strip())
    assert match, parameter
    is_constant, kind, is_array = match.groups()
    if kind not in _NUMBERS:  # one of PETSc's objects
        return ctypes.c_void_p
    if is_array:
        return ndpointer(_NUMBERS[kind], flags="C" if is_constant else "C,W")
    return as_ctypes_type(_NUMBERS[kind])


class Library:
    """The functions of a C file that return a PetscErrorCode. The types of arrays are checked against the source."""

    def __init__(self, source: str, macros: dict[str, int]) -> None:
        code = "".join(f"#define {name} {value}\n" for name, value in macros.items()) + source
        includes = tuple(petsctools.get_petsc_dirs(prefix="-I", subdir="include"))
        folders = [petsctools.get_petsc_dirs(prefix=flag, subdir="lib") for flag in ("-L", "-Wl,-rpath,")]
        libraries = (*folders[0], *folders[1], "-lpetsc", "-lm")
        # Not collective, so that one rank may call a function that the others do not need.
        compiled = load(code, "c", includes, libraries, comm=MPI.COMM_SELF)
        self._functions: dict[str, Callable[..., int]] = {}
        for name, parameters in _PROTOTYPE.findall(source):
            function = getattr(compiled, name)
            function.argtypes = [_argument_type(parameter) for parameter in parameters.split(",")]
            self._functions[name] = function

    def call(self, name: str, *arguments: Argument) -> None:
        values = [each.handle if isinstance(each, PETSc.Object) else each for each in arguments]
        if code := self._functions[name](*values):
            raise PETSc.Error(code)


@cache
def library_beside(module_file: str, **macros: int) -> Library:
    """That of the C file with the module's name. Sizes that are given as `macros` let the compiler unroll loops."""
    return Library(Path(module_file).with_suffix(".c").read_text(encoding="utf-8"), macros)
