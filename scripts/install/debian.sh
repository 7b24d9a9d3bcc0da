#!/usr/bin/env bash
# Build PETSc, SLEPc, Firedrake and the project's tools in PREFIX from Debian's and PyPI's packages alone.
# usage: debian.sh PREFIX CHECKSUM_OF_SETUP_CFG
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

# No hypre: Debian 12's version breaks PETSc's build, and GAMG does its job.
PACKAGES=(build-essential cmake gfortran pkg-config zlib1g-dev python3-dev python3-venv
    libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev libmumps-dev libscalapack-openmpi-dev
    libptscotch-dev libmetis-dev libsuitesparse-dev libhwloc-dev
    libglu1-mesa libgl1 libxcursor1 libxinerama1 libxft2)

missing_packages() {
    for package in "${PACKAGES[@]}"; do
        dpkg-query -W -f '${Status}\n' "$package" 2>/dev/null | grep -q 'ok installed' || echo "$package"
    done
}

install_debian() {
    $sudo apt-get update
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $(missing_packages)
}

install_venv() {
    python3 -m venv --clear "$prefix/venv"
    "$pip" install --upgrade pip setuptools wheel cython numpy mpi4py pkgconfig pybind11 petsctools \
        firedrake-rtree hatchling
}

folder_of() { dirname "$(dpkg -L "$1" | grep -m 1 "$2")"; }

install_configure() {
    rm -rf "$prefix/build" && mkdir "$prefix/build" && cd "$prefix/build"
    env -u PETSC_DIR "$pip" download --no-deps --no-build-isolation --no-binary petsc "petsc==$PETSC"
    tar -xf petsc-*.tar.gz && cd "petsc-$PETSC"
    PETSC_DIR=$PWD "$prefix/venv/bin/python" ./configure PETSC_ARCH=build --prefix="$prefix/petsc" \
        --with-cc=mpicc --with-cxx=mpicxx --with-fc=mpif90 COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2 \
        --with-debugging=0 --with-fortran-bindings=0 --with-shared-libraries=1 --with-c2html=0 --with-x=0 \
        --with-cudac=0 --with-zlib=1 --with-blaslapack-lib=-lopenblas \
        --with-hdf5-include="$(folder_of libhdf5-openmpi-dev '/hdf5\.h$')" \
        --with-hdf5-lib="-L$(folder_of libhdf5-openmpi-dev '/libhdf5\.so$') -lhdf5_hl -lhdf5" \
        --with-scalapack-lib=-lscalapack-openmpi \
        --with-mumps-include=/usr/include \
        --with-mumps-lib="-ldmumps -lzmumps -lsmumps -lcmumps -lmumps_common -lpord" \
        --with-ptscotch-include="$(folder_of libptscotch-dev '/scotch/ptscotch\.h$')" \
        --with-ptscotch-lib="-lptesmumps -lptscotch -lptscotcherr -lscotch -lscotcherr" \
        --with-metis-include=/usr/include --with-metis-lib=-lmetis \
        --with-suitesparse-include="$(folder_of libsuitesparse-dev '/cholmod\.h$')" \
        --with-suitesparse-lib="-lspqr -lumfpack -lklu -lcholmod -lbtf -lccolamd -lcolamd -lcamd -lamd -lsuitesparseconfig"
}

install_petsc() {
    cd "$prefix/build/petsc-$PETSC"
    make PETSC_DIR="$PWD" PETSC_ARCH=build MAKE_NP="$(nproc)" all
    make PETSC_DIR="$PWD" PETSC_ARCH=build install
}

install_bindings() {
    # Generated glue gains nothing from Python's default -O3 -g, which takes minutes longer to compile.
    export CFLAGS="-O1 -g0"
    # pip's wheel cache would hand back builds made against another PETSc or a serial HDF5.
    "$pip" install --no-cache-dir --no-build-isolation --no-deps "petsc4py==$PETSC" &
    local petsc4py=$!
    "$pip" install --no-cache-dir --no-binary h5py h5py
    wait "$petsc4py"
}

install_firedrake() {
    "$pip" install libsupermesh loopy
    "$pip" install --no-cache-dir --no-build-isolation "firedrake[check,vtk]==$FIREDRAKE"
    rm -rf "$prefix/build"
}

install_slepc() {
    rm -rf "$prefix/build-slepc" && mkdir "$prefix/build-slepc" && cd "$prefix/build-slepc"
    # With SLEPC_DIR set, the package would describe that installation, and not bring its source.
    env -u SLEPC_DIR "$pip" download --no-deps --no-build-isolation --no-binary slepc "slepc==$SLEPC"
    tar -xf slepc-*.tar.gz && cd "slepc-$SLEPC"
    SLEPC_DIR=$PWD "$prefix/venv/bin/python" ./configure --prefix="$prefix/slepc"
    make SLEPC_DIR="$PWD" MAKE_NP="$(nproc)"
    make SLEPC_DIR="$PWD" install
    SLEPC_DIR=$prefix/slepc CFLAGS="-O1 -g0" \
        "$pip" install --no-cache-dir --no-build-isolation --no-deps "slepc4py==$SLEPC"
    cd "$prefix" && rm -rf build-slepc
    "$prefix/venv/bin/python" -c 'from slepc4py import SLEPc'
}

install_project() {
    "$prefix/venv/bin/python" "$checkout/scripts/requirements.py" >"$prefix/requirements.txt"
    if [ "$(uname -m)" = x86_64 ]; then
        echo "gmsh==$GMSH" >>"$prefix/requirements.txt"
    else # PyPI has no gmsh wheel here, so borrow Debian's module
        ln -sf "$(dpkg -L python3-gmsh | grep -m 1 '/gmsh\.py$')" "$(echo "$prefix"/venv/lib/python*/site-packages)"
    fi
    "$pip" install -r "$prefix/requirements.txt"
    "$prefix/venv/bin/python" -c 'import firedrake, gmsh'
}

main() {
    pip=$prefix/venv/bin/pip
    sudo=
    command -v apt-get >/dev/null && command -v dpkg-query >/dev/null ||
        give_up "I need micromamba, mamba or conda on the PATH, or else Debian's apt-get, and this system has none."
    [ "$(uname -m)" = x86_64 ] || PACKAGES+=(python3-gmsh)
    take_lock
    # The Python that the environment was made from may have been removed since.
    [ -x "$prefix/venv/bin/python" ] || rm -f "$prefix"/done/{venv,bindings,firedrake,slepc,project-*}

    say "Installing into $prefix; the log is $log."
    if [ ! -e "$prefix/done/firedrake" ]; then
        say "This takes 14 to 22 minutes on two cores, once. If it is interrupted, the same command resumes it."
        say "With micromamba, mamba or conda on the PATH, it would take under 5 minutes and need no root."
    fi
    if [ -n "$(missing_packages)" ]; then
        if [ "$(id -u)" -ne 0 ]; then
            command -v sudo >/dev/null || give_up "I need root or sudo to install: $(missing_packages | xargs)."
            say "I will use sudo, only to apt-get install: $(missing_packages | xargs)."
            sudo -v || give_up "sudo refused."
            sudo=sudo
        fi
        rm -f "$prefix/done/debian"
        step debian "[1/8] Debian packages (1 min)"
    fi
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' || give_up "Firedrake needs Python 3.11 or later."

    unset PETSC_ARCH PYTHONPATH PYTHONDONTWRITEBYTECODE
    export PETSC_DIR=$prefix/petsc HDF5_MPI=ON OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    step venv "[2/8] Python environment (1 min)"
    step configure "[3/8] Configuring PETSc $PETSC (1 min)"
    step petsc "[4/8] Compiling PETSc (6 min)"
    HDF5_DIR=$(folder_of libhdf5-openmpi-dev '/libhdf5\.so$')
    export HDF5_DIR CC=mpicc CXX=mpicxx
    step bindings "[5/8] Compiling petsc4py and h5py (4 min)"
    step firedrake "[6/8] Firedrake $FIREDRAKE (3 min)"
    step slepc "[7/8] SLEPc $SLEPC, for eigenproblems (2 min)"
    step "project-$checksum" "[8/8] The project's dependencies and tools (1 min)"
    say "Ready after $((SECONDS / 60)) min $((SECONDS % 60)) s."
}

main; exit
