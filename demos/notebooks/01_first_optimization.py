# ---
# jupyter:
#   jupytext:
#     formats: py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 1. A first optimization
#
# This lesson teaches you to set up a shape optimization problem, to solve it, and to read the result. It assumes that
# you know the finite element method for linear elasticity, but nothing about shape optimization or this library.
#
# A plate of size 2 × 1 is clamped on its left side and loaded at the middle of its right side. We may fill half of it
# with material, and we want the stiffest structure. The rectangle is called the *design domain*, and the part $\Omega$
# that holds material is called the *design*. The problem is
#
# $$
# \min_\Omega J(\Omega) = \int_{\text{tip}} g\cdot u \,ds \quad\text{subject to}\quad |\Omega| = V,
# $$
#
# where $g$ is the traction and $u$ is the displacement. The *cost* $J$ is the work of the load, which is called the
# *compliance*. A stiff structure has a low compliance.
#
# The design is described by a *level set function* $\varphi$ as $\Omega = \{\varphi < 0\}$. The curve $\varphi = 0$ is
# the *interface* between material and void. The mesh covers the whole design domain and never changes, and a very soft
# *ersatz material* stands in for the void.
#
# ## The problem
#
# The first cell meshes the rectangle. Edge $k$ of the polygon runs from corner $k$ to the next, counted from 1. So edge
# 6 is the left side, which we name `"wall"`, and edge 3 is a short piece of the right side, which we name `"tip"`.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

import firedrake_formopt as fo

corners = [(0, 0), (2, 0), (2, 0.45), (2, 0.55), (2, 1), (0, 1)]
boundaries = {"wall": [6], "tip": [3]}
mesh = fo.polygon_mesh(corners, boundaries, mesh_size=0.025)

# %% [markdown]
# A *model* holds the state equation, the cost and the constraints. `fo.Compliance` is the library's model for this
# problem, and each entry of `loads` is one load case. A `fo.Problem` adds the initial design to the model. We give
# none, so the library chooses it.

# %%
volume = 1.0
model = fo.Compliance(mesh, clamped="wall", loads=[("tip", (0, -2))], volume=volume)
problem = fo.Problem(model)

# %% [markdown]
# A run of zero iterations returns the initial design. The first call takes some seconds, because Firedrake compiles the
# forms. The picture shows the material in black, the support in red and the load in blue. The initial design has many
# holes, which can move, merge and close during the optimization.

# %%
start = fo.optimize(problem, max_iterations=0, progress=False)
start.design.plot(plt.gca())
plt.show()

# %% [markdown]
# ## The optimization
#
# In each iteration, `fo.optimize` solves the state equation, computes how the cost and the volume change when the
# interface moves, and moves the interface so as to improve the design. It also opens new holes where that lowers the
# cost. The printed line gives the final cost, the constraint and the reason for stopping. The picture shows that the
# material has formed a truss.

# %%
result = fo.optimize(problem, progress=False)
print(result)
result.design.plot(plt.gca())
plt.show()

# %% [markdown]
# `result.history` has one record for each iteration. We plot the cost and the constraint, which the library scales to
# $C = |\Omega|/V = 1$. The initial design has too much material, and the first iterations remove it. Meanwhile the
# cost falls as the material moves to better places, and rises as it becomes scarce. Once $C$ has reached 1, the cost
# falls at constant volume.

# %%
figure, (top, bottom) = plt.subplots(2, sharex=True)
top.plot([record.cost for record in result.history], ".-")
bottom.plot([record.constraints[0] for record in result.history], ".-")
top.set(ylabel="compliance J")
bottom.set(ylabel="constraint C", xlabel="iteration")
plt.show()

# %% [markdown]
# ## A comparison with a straight bar
#
# `fo.evaluate` computes the cost of any design, which we give as a level set function of the point `x`. Here it is a
# horizontal bar of length 2 and height $V/2$, which has the same volume as the truss. With `cut_cells=True`, a cell
# that the interface cuts counts with its exact fraction of material, as it does during the optimization. The output
# shows that the bar is more than three times as compliant.

# %%
bar = fo.evaluate(model, lambda x: abs(x[1] - 0.5) - volume / 4, cut_cells=True)
print(f"The bar has {bar.cost / result.cost:.1f} times the compliance of the optimized design.")

# %% [markdown]
# ## Writing the loop yourself
#
# `fo.Optimizer` runs the same method, but yields a record after each iteration, so that you can watch the run or stop
# it. This loop stops as soon as the volume constraint holds. The iteration that it prints is the one at which $C$
# reaches 1 in the plot above.

# %%
for record in fo.Optimizer(problem):
    if abs(record.constraints[0] - 1) < 1e-3:
        print(f"The volume constraint is first met at iteration {record.iteration}.")
        break

# %% [markdown]
# ## Exercises
#
# 1. Optimize the cantilever with the volume 0.6. How do the compliance and the design change?
# 2. With the volume 1, add the horizontal traction `("tip", (2, 0))` as a second load case. The cost is then the sum of
#    the two compliances. How much of it is due to the new load case?
# 3. Write the optimized design to the file `cantilever.svg` with `result.design.export`.

# %% [markdown]
# ## Solutions
#
# ### Solution 1
#
# We build a new model with `volume=0.6`, on a coarser mesh to save time. The members of the truss become thinner, and
# the compliance rises from about 2.2 to about 3.6.

# %% tags=["hide-cell"]
coarse_mesh = fo.polygon_mesh(corners, boundaries, mesh_size=0.04)
light_model = fo.Compliance(coarse_mesh, clamped="wall", loads=[("tip", (0, -2))], volume=0.6)
light_result = fo.optimize(fo.Problem(light_model), progress=False)
print(light_result)
light_result.design.plot(plt.gca())
plt.show()

# %% [markdown]
# ### Solution 2
#
# The list `loads` gets a second entry. To find its share of the cost, we evaluate the optimized design with a model
# that has this load case alone. The share is small, because a cantilever is much stiffer in tension than in bending. So
# the design is again a truss that is shaped by the vertical load.

# %% tags=["hide-cell"]
coarse_mesh = fo.polygon_mesh(corners, boundaries, mesh_size=0.04)
both_loads = [("tip", (0, -2)), ("tip", (2, 0))]
two_case_model = fo.Compliance(coarse_mesh, clamped="wall", loads=both_loads, volume=1.0)
two_case_result = fo.optimize(fo.Problem(two_case_model), progress=False)
print(two_case_result)

pulled_model = fo.Compliance(coarse_mesh, clamped="wall", loads=[("tip", (2, 0))], volume=1.0)
pulled_share = fo.evaluate(pulled_model, two_case_result.design).cost / two_case_result.cost
print(f"The horizontal load causes {pulled_share:.0%} of the cost.")
two_case_result.design.plot(plt.gca())
plt.show()

# %% [markdown]
# ### Solution 3
#
# The suffix of the file's name selects the format. This cell writes into a temporary folder and prints the beginning of
# the file. To keep the drawing, call `result.design.export("cantilever.svg")` and open the file in a web browser.

# %% tags=["hide-cell"]
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "cantilever.svg"
    result.design.export(path)
    drawing = path.read_text()
print(drawing[:200])
