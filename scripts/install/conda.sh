#!/usr/bin/env bash
# Take PETSc, SLEPc, MPI and the compilers from conda-forge, and build Firedrake against them in PREFIX.
# usage: conda.sh PREFIX CHECKSUM_OF_SETUP_CFG PACKAGE_MANAGER
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

manager=$3
env=$prefix/env
wheels=$prefix/wheels

SOLVERS=(python=3.12 "petsc=$PETSC=*real*" "petsc4py=$PETSC" "slepc4py=$SLEPC" openmpi mpi4py numpy scipy)
# libsupermesh has Fortran sources, and the system's gfortran cannot read the modules of conda-forge's MPI.
# GCC 15 miscompiles some of Firedrake's kernels: an interpolation from RT elements came out wrong by 100 %.
BUILD_TOOLS=(gcc=14 gxx=14 gfortran=14 cmake make pkg-config
    pip setuptools wheel cython pkgconfig pybind11 scikit-build-core)
# gmsh's wheel links to these. conda-forge's own gmsh is far larger, so it serves only where PyPI has no wheel.
GMSH_LIBRARIES=(libgl libglu xorg-libxcursor xorg-libxfixes xorg-libxft xorg-libxinerama xorg-libxrender)

pip() { "$env/bin/python" -m pip "$@"; }

# pip's wheel cache would hand back builds made against another PETSc or a serial HDF5.
build_wheel() { pip wheel --no-cache-dir --no-build-isolation --no-deps --wheel-dir "$wheels" "$@"; }

create() {
    rm -rf "$env"
    "$manager" create --yes --prefix "$env" --override-channels --channel conda-forge "$@"
}

install_environment() {
    local packages=("${SOLVERS[@]}" "${BUILD_TOOLS[@]}")
    if [ "$(uname -m)" = x86_64 ]; then
        packages+=("${GMSH_LIBRARIES[@]}")
    else
        packages+=("python-gmsh=$GMSH")
    fi
    # CalculiX only judges exported decks, so a platform without it still gets the library.
    if "$manager" search --override-channels --channel conda-forge calculix | grep -i '^ *calculix ' >/dev/null; then
        packages+=(calculix)
    fi
    create "${packages[@]}"
}

# conda-forge's h5py for MPI needs an older HDF5 than its PETSc does. The work is done in HDF5, so -O0 costs nothing.
install_h5py() { CFLAGS="-O0 -g0" build_wheel --no-binary h5py h5py; }

install_compile() {
    pip install petsctools firedrake-rtree rtree
    pip install --no-cache-dir --no-build-isolation libsupermesh
    # Generated glue gains nothing from Python's default -O3 -g, which takes minutes longer to compile.
    CFLAGS="-O1 -g0" build_wheel "firedrake==$FIREDRAKE"
}

install_project() {
    "$env/bin/python" "$checkout/scripts/requirements.py" >"$prefix/requirements.txt"
    if [ "$(uname -m)" = x86_64 ]; then
        echo "gmsh==$GMSH" >>"$prefix/requirements.txt"
    fi
    pip install -r "$prefix/requirements.txt"
    "$env/bin/python" -c 'import gmsh'
}

install_firedrake() {
    pip install "$wheels"/h5py-*.whl "$(echo "$wheels"/firedrake-*.whl)[check,vtk]"
    "$env/bin/python" -c 'import firedrake, h5py, slepc4py.SLEPc; assert h5py.get_config().mpi'
}

main() {
    [ "$(uname -s)" = Linux ] || give_up "I can only install Firedrake on Linux."
    take_lock
    [ -x "$env/bin/python" ] || rm -f "$prefix"/done/*
    if [ ! -e "$prefix/done/environment" ] && [ -z "$manager" ]; then
        give_up "$env is incomplete, and there is no micromamba, mamba or conda on the PATH to make it again."
    fi
    say "Installing into $prefix; the log is $log."
    [ -e "$prefix/done/firedrake" ] ||
        say "This takes under 5 minutes on two cores, once. If it is interrupted, the same command resumes it."

    step environment "[1/5] PETSc, SLEPc, MPI and compilers from conda-forge"
    # The settings of the caller's own compilers and Python must not reach these builds.
    unset CFLAGS CXXFLAGS CPPFLAGS FFLAGS LDFLAGS CMAKE_ARGS CMAKE_PREFIX_PATH PKG_CONFIG_PATH LD_LIBRARY_PATH
    unset PYTHONPATH PYTHONDONTWRITEBYTECODE
    source "$checkout/scripts/install/activate-conda.sh" "$env"
    export CC=mpicc CXX=mpicxx FC=mpifort HDF5_DIR=$env HDF5_MPI=ON PIP_USER=0 PIP_REQUIRE_VIRTUALENV=0
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    # The two sides of a pipe run at once and, unlike background jobs, both stop at Ctrl-C.
    # Only one side installs anything, since pip takes no lock.
    step h5py "[2/5] Compiling h5py" | {
        step compile "[3/5] Compiling Firedrake $FIREDRAKE"
        step "project-$checksum" "[4/5] The project's dependencies and tools"
    }
    step firedrake "[5/5] Firedrake's dependencies"
    say "Ready after $((SECONDS / 60)) min $((SECONDS % 60)) s."
}

main; exit
