# Make the conda environment in $1 the active one. This needs no package manager.
export PATH=$1/bin:$PATH PETSC_DIR=$1 SLEPC_DIR=$1
unset PETSC_ARCH PYTHONHOME VIRTUAL_ENV
# Unlike a virtual environment, a conda environment would prefer the packages in ~/.local.
export PYTHONNOUSERSITE=1
# PyOP2 does not know a compiler that calls itself x86_64-conda-linux-gnu-cc, and would link without -shared.
export OMPI_CC=$1/bin/gcc OMPI_CXX=$1/bin/g++ OMPI_FC=$1/bin/gfortran
# On one machine the ranks share memory. Probing for networks takes a second at every start, and may print warnings.
if [ -z "${SLURM_JOB_ID:-}${PBS_JOBID:-}${LSB_JOBID:-}${OMPI_MCA_btl:-}${OMPI_MCA_pml:-}" ]; then
    export OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,sm
fi
