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
# # A first optimization
#
# Where should half the material of a 2 × 1 plate go, so that it bends least under a load at its tip?
# The design is the set $\Omega = \{\varphi < 0\}$ of a level set $\varphi$, and the cost $J$ is the work of the load.

# %%
import matplotlib.pyplot as plt

import firedrake_formopt as fo

corners = [(0, 0), (2, 0), (2, 0.45), (2, 0.55), (2, 1), (0, 1)]
mesh = fo.polygon_mesh(corners, {"wall": [6], "tip": [3]}, mesh_size=0.025)
model = fo.Compliance(mesh, clamped="wall", loads=[("tip", (0, -2))], volume=1.0)
problem = fo.Problem(model)

# %% [markdown]
# Edge $k$ runs from corner $k$ to the next, so edge 6 is the left side and edge 3 the middle of the tip.
# The default start has plenty of holes, which move, merge and close. More open where they pay.
# The first call compiles the forms, which takes some seconds, once.

# %%
start = fo.optimize(problem, max_iterations=0, progress=False)
start.design.plot(plt.gca());

# %%
result = fo.optimize(problem, progress=False)
result.design.plot(plt.gca())
result

# %% [markdown]
# The constraint is $C = |\Omega|/V = 1$.
# The cost rises while material is taken away, and then falls at fixed volume.

# %%
_, (top, bottom) = plt.subplots(2, sharex=True)
top.plot([record.cost for record in result.history], ".-")
bottom.plot([record.constraints[0] for record in result.history], ".-")
top.set(ylabel="J")
bottom.set(ylabel="C", xlabel="iteration");

# %% [markdown]
# How good is that? Compare it with a plain bar of the same volume.

# %%
bar = fo.evaluate(model, lambda x: abs(x[1] - 0.5) - 0.25, cut_cells=True)
print(f"The bar bends {bar.cost / result.cost:.1f} times as much.")
assert result.converged and abs(result.constraints[0] - 1) < 1e-3
assert result.cost < 2.2 and bar.cost > 3 * result.cost

# %% [markdown]
# The loop can also be yours: `fo.Optimizer` yields one record for each design.

# %%
for record in fo.Optimizer(problem):
    if abs(record.constraints[0] - 1) < 1e-3:
        print(f"The volume is met from iteration {record.iteration}.")
        break

# %% [markdown]
# **Try:** `volume=0.6`; a second load case, `("tip", (2, 0))`; or `result.design.export("cantilever.svg")`.
