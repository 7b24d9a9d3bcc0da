"""The 3D cantilever on its 2 592 000 tetrahedra: the default method to the end, or the paper's for five iterations.

Usage: mpiexec -n 2 python verification/full_3d.py [nullspace|ppl]
"""

import resource
import sys
import time

import cases
from mpi4py import MPI

import firedrake_formopt as fo

# Cost and constraint in the authors' log of a run on one process (github.com/JD26/FormOpt).
PUBLISHED = [(1.6147, 1.7709), (1.4840, 1.7734), (1.3838, 1.7781), (1.3182, 1.7740), (1.2764, 1.7614), (1.2532, 1.7435)]

world, start = MPI.COMM_WORLD, time.perf_counter()
problem = cases.build("cantilever_3d", 1 / 60)
if sys.argv[1:] == ["ppl"]:
    for record, (cost, constraint) in zip(fo.Optimizer(problem, "ppl", max_iterations=5), PUBLISHED, strict=True):
        if world.rank == 0:
            print(
                f"iteration {record.iteration}: J = {record.cost:.4f} ({100 * (record.cost / cost - 1):+.2f} %), "
                f"C = {record.constraints[0]:.4f} ({100 * (record.constraints[0] / constraint - 1):+.2f} %)",
                flush=True,
            )
else:
    fo.optimize(problem, out=cases.RESULTS / "full_3d", overwrite=True)
    if world.rank == 0:
        (cases.IMAGES / "cantilever_3d.png").write_bytes((cases.RESULTS / "full_3d" / "design.png").read_bytes())
peak = world.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
if world.rank == 0:
    print(f"{(time.perf_counter() - start) / 60:.1f} minutes in all; the ranks' peaks add up to {peak:.1f} GB")
