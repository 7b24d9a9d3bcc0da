"""Compiling and calling the C loops that NumPy cannot express. Each C file lies beside the module that uses it.

PyOP2 compiles each file on first use and caches it, as it does Firedrake's own kernels.
"""

import ctypes
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeAlias

import numpy as np
import petsctools
from firedrake import PETSc
from mpi4py import MPI
from numpy.ctypeslib import as_ctypes_type, ndpointer
from pyop2.compilation import load

Argument: TypeAlias = np.ndarray | PETSc.Object | int | float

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
    """The ctypes type of a C parameter. An array must be contiguous, and writable unless it is const."""
    match = _PARAMETER.match(parameter.strip())
    assert match, parameter
    is_constant, kind, is_array = match.groups()
    if kind not in _NUMBERS:  # one of PETSc's objects
        return ctypes.c_void_p
    if is_array and is_constant:
        return ndpointer(_NUMBERS[kind], flags=["C_CONTIGUOUS"])
    if is_array:
        return ndpointer(_NUMBERS[kind], flags=["C_CONTIGUOUS", "WRITEABLE"])
    return as_ctypes_type(_NUMBERS[kind])


class Library:
    """The functions of a C file that return a PetscErrorCode. The types of arrays are checked against the source."""

    def __init__(self, source: str, macros: dict[str, int]) -> None:
        code = "".join(f"#define {name} {value}\n" for name, value in macros.items()) + source
        includes = tuple(petsctools.get_petsc_dirs(prefix="-I", subdir="include"))
        link_paths = petsctools.get_petsc_dirs(prefix="-L", subdir="lib")
        run_paths = petsctools.get_petsc_dirs(prefix="-Wl,-rpath,", subdir="lib")
        libraries = (*link_paths, *run_paths, "-lpetsc", "-lm")
        # Not collective, so that one rank may call a function that the others do not need.
        compiled = load(code, "c", includes, libraries, comm=MPI.COMM_SELF)
        self._functions: dict[str, Callable[..., int]] = {}
        for name, parameters in _PROTOTYPE.findall(source):
            function = getattr(compiled, name)
            function.argtypes = [_argument_type(parameter) for parameter in parameters.split(",")]
            self._functions[name] = function

    def call(self, name: str, *arguments: Argument) -> None:
        """Call the C function `name`, and raise PETSc.Error if it fails. Results are written into the arrays."""
        values = [argument.handle if isinstance(argument, PETSc.Object) else argument for argument in arguments]
        error_code = self._functions[name](*values)
        if error_code:
            raise PETSc.Error(error_code)


@cache
def library_beside(module_file: str, **macros: int) -> Library:
    """The compiled library of the C file that has the same name as the Python file `module_file`.

    `macros` become preprocessor constants. Sizes that are given in this way let the compiler unroll loops.
    """
    return Library(Path(module_file).with_suffix(".c").read_text(encoding="utf-8"), macros)
