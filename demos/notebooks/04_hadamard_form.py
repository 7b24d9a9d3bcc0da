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
# # The distributed form against the Hadamard form
#
# For a smooth interface, the divergence theorem turns the distributed derivative into an integral over the interface:
#
# $$\int_D S_0\cdot\theta + S_1 : D\theta = \int_{\partial\Omega} G\,\theta\cdot n,
# \qquad G = (S_1^+ - S_1^-)\,n\cdot n.$$
#
# With finite elements the two differ, since $G$ needs gradients exactly where they are least accurate.
#
# Take the unit disc with $-\nabla\cdot A\nabla u = 1$ and $u = 0$ on its rim, where $A = 1$ for $r < R$ and $1/4$
# outside. The flux is $r/2$ whatever $A$ is, so $J = \int r^2/4A$ and $G = (1 - 4)R^2/4$ exactly.

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import firedrake_formopt as fo

R = 0.5
G = -3 * R**2 / 4
exact = 2 * np.pi * R * G  # for a velocity with θ·n = 1 on the interface


def circle(radius, size):
    angles = np.linspace(0, 2 * np.pi, int(2 * np.pi * radius / size) + 1, endpoint=False)
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


sizes = [0.16, 0.08, 0.04, 0.02, 0.01]
errors = []
densities = []
for size in sizes:
    rim = circle(1, size)
    mesh = fo.polygon_mesh(rim, {"rim": range(1, len(rim) + 1)}, size, curves=[circle(R, size)])
    x = fd.SpatialCoordinate(mesh)
    dJ = fo.ShapeDerivative(fo.Heat(mesh, [("rim", 1.0)], volume=None, void=0.25), fo.balls([(0, 0)], R))
    densities.append(dJ.hadamard())
    distributed = dJ(x * (1 - fd.dot(x, x)) / (R * (1 - R**2)))
    boundary = densities[-1](lambda x: x / R)
    errors.append([abs(distributed / exact - 1), abs(boundary / exact - 1)])

# %%
rates = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
plt.loglog(sizes, errors, "o-")
plt.legend([f"distributed, order {rates[0]:.1f}", f"Hadamard, order {rates[1]:.1f}"])
plt.xlabel("mesh size")
plt.ylabel("relative error of dJ")
assert 1.7 < rates[0] < 2.3 and 0.7 < rates[1] < 1.3

# %% [markdown]
# The distributed form gains a whole order, which is why the paper's method uses it. $G$ remains the better one to
# look at: it tells for each point of the interface whether moving it outwards pays ($G < 0$).

# %%
for size, density in list(zip(sizes, densities, strict=True))[::2]:
    plt.plot(np.arctan2(density.points[:, 1], density.points[:, 0]), density.density, ".", label=f"mesh size {size}")
plt.axhline(G, color="k", label="exact")
plt.xlabel("angle")
plt.ylabel("G")
plt.legend()
assert abs(densities[-1].density / G - 1).max() < 0.05

# %% [markdown]
# **Try:** leave out `curves`, so that the mesh no longer follows the interface, as during an optimization.
