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
# # 4. The distributed form and the Hadamard form
#
# This lesson teaches you how the two usual forms of a shape derivative are related, and which is more accurate with
# finite elements. It builds on the distributed form of lesson 2.
#
# The cost changes only if the interface $\partial\Omega$ moves in its normal direction. Accordingly, for a smooth
# interface and a velocity that vanishes on the outer boundary, the divergence theorem turns the distributed form into
# an integral over the interface:
#
# $$
# \int S_0\cdot\theta + S_1 : D\theta \,dx = \int_{\partial\Omega} G\,\theta\cdot n \,ds,
# \qquad G = (S_1^+ - S_1^-)\,n\cdot n.
# $$
#
# The right side is the *Hadamard form*, or boundary form, and $G$ is its *density*. The normal $n$ points out of
# $\Omega$, and $S_1^+$ and $S_1^-$ are the limits of $S_1$ from inside and from outside $\Omega$. The two forms are
# equal for the exact solution. With finite elements they differ, because $G$ needs the gradient of the state on the
# interface, where it is least accurate.
#
# ## A problem with a known derivative
#
# On the unit disc, let $-\nabla\cdot(A\nabla u) = 1$ with $u = 0$ on the boundary. The design is the disc $r < R$, and
# the conductivity $A$ is 1 inside it and $1/4$ outside. By symmetry, the heat flux $A|\nabla u|$ equals $r/2$ whatever
# $A$ is. So the cost is
#
# $$
# J = \int A|\nabla u|^2 \,dx = \int \frac{r^2}{4A} \,dx.
# $$
#
# Enlarging the design changes $1/A$ from 4 to 1 at the radius $R$, and so $G = (1 - 4)R^2/4$. The first cell computes
# this density, and the exact derivative for a velocity with $\theta\cdot n = 1$ on the interface. Both are negative,
# because more of the good conductor lowers the cost.

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import firedrake_formopt as fo

R = 0.5
exact_density = -3 * R**2 / 4
exact_derivative = 2 * np.pi * R * exact_density
print(f"G = {exact_density:.4f}, dJ = {exact_derivative:.4f}")

# %% [markdown]
# ## Computing both forms
#
# The function `circle` returns the corners of a polygon that approximates a circle. The function `both_forms` solves
# the problem on a given mesh with the library's model `fo.Heat`. It evaluates the distributed form with a radial
# velocity that has length 1 on the interface and vanishes on the outer boundary. The method `hadamard` computes $G$ on
# each segment of the interface, and the object that it returns integrates $G\,\theta\cdot n$ when it is called with a
# velocity. The function returns the relative errors of the two forms, and that object.


# %%
def circle(radius, size):
    count = int(2 * np.pi * radius / size) + 1
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def both_forms(mesh):
    model = fo.Heat(mesh, [("rim", 1.0)], volume=None, void=0.25)
    dJ = fo.ShapeDerivative(model, fo.balls([(0, 0)], R))
    x = fd.SpatialCoordinate(mesh)
    distributed = dJ(x * (1 - fd.dot(x, x)) / (R * (1 - R**2)))
    hadamard = dJ.hadamard()
    boundary = hadamard(lambda point: point / R)
    return [abs(distributed / exact_derivative - 1), abs(boundary / exact_derivative - 1)], hadamard


# %% [markdown]
# We apply it to five meshes, each twice as fine as the one before. The argument `curves` makes the edges of the mesh
# follow the interface, and such a mesh is called *fitted*. On every mesh the distributed form has the smaller error.

# %%
sizes = [0.16, 0.08, 0.04, 0.02, 0.01]
errors = []
densities = []
for size in sizes:
    rim = circle(1, size)
    mesh = fo.polygon_mesh(rim, {"rim": range(1, len(rim) + 1)}, size, curves=[circle(R, size)])
    error, hadamard = both_forms(mesh)
    errors.append(error)
    densities.append(hadamard)
    print(f"mesh size {size}: distributed {error[0]:.1e}, Hadamard {error[1]:.1e}")

# %% [markdown]
# ## The orders of convergence
#
# The order of convergence is the slope of the error against the mesh size on logarithmic axes, and we find it by a
# least-squares fit. The legend shows that the distributed form converges at about second order, and the Hadamard form
# at about first order. This is a reason why the library works with the distributed form.

# %%
orders = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
plt.loglog(sizes, errors, "o-")
plt.legend([f"distributed, order {orders[0]:.1f}", f"Hadamard, order {orders[1]:.1f}"])
plt.xlabel("mesh size")
plt.ylabel("relative error of dJ")
plt.show()

# %% [markdown]
# ## The density along the interface
#
# The density is still the easier quantity to interpret: wherever $G < 0$, moving the interface outwards lowers the
# cost. We plot it against the polar angle for three of the meshes. The values scatter from segment to segment, and
# approach the exact constant as the mesh is refined. On the finest mesh, the largest error is below 5 %.

# %%
for size, hadamard in zip(sizes[::2], densities[::2], strict=True):
    angles = np.arctan2(hadamard.points[:, 1], hadamard.points[:, 0])
    plt.plot(angles, hadamard.density, ".", label=f"mesh size {size}")
plt.axhline(exact_density, color="k", label="exact")
plt.xlabel("polar angle")
plt.ylabel("G")
plt.legend()
plt.show()

density_error = abs(densities[-1].density / exact_density - 1).max()
print(f"largest relative error of G on the finest mesh: {density_error:.1%}")

# %% [markdown]
# ## Exercises
#
# 1. During a level set optimization, the mesh does not follow the interface. Repeat the study without the argument
#    `curves`, for the mesh sizes from 0.16 to 0.02. Compare the errors of both forms, and the scatter of $G$, with
#    those on the fitted meshes.

# %% [markdown]
# ## Solutions
#
# ### Solution 1
#
# The interface now cuts through cells, in which linear elements cannot represent the kink of the temperature. The
# distributed form loses its second order. The density is taken from the nearest uncut cells, and it scatters much more
# widely than on a fitted mesh. On such a mesh it is useful for a picture, but not as an accurate value.

# %% tags=["hide-cell"]
unfitted_sizes = [0.16, 0.08, 0.04, 0.02]
unfitted_errors = []
for size in unfitted_sizes:
    rim = circle(1, size)
    unfitted_mesh = fo.polygon_mesh(rim, {"rim": range(1, len(rim) + 1)}, size)
    error, unfitted_hadamard = both_forms(unfitted_mesh)
    unfitted_errors.append(error)
    print(f"mesh size {size}: distributed {error[0]:.1e}, Hadamard {error[1]:.1e}")

unfitted_orders = np.polyfit(np.log(unfitted_sizes), np.log(unfitted_errors), 1)[0]
unfitted_density_error = abs(unfitted_hadamard.density / exact_density - 1).max()
print(f"orders: distributed {unfitted_orders[0]:.1f}, Hadamard {unfitted_orders[1]:.1f}")
print(f"largest relative error of G on the finest mesh: {unfitted_density_error:.1%}")
