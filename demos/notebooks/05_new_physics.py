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
# # 5. New physics: impedance tomography
#
# This lesson teaches you to solve a problem for which the library has no model, first with an automatic derivative and
# then with your own adjoints and tensors. It builds on the optimization of lesson 1 and on the derivation of lesson 2.
#
# The unit disc $D$ hides an inclusion $\Omega$, in which the electrical conductivity $\sigma$ is 5 instead of 1. We
# drive several currents $g_k$ through the boundary of the disc, and measure the voltages $m_k$ there. The *inverse
# problem* is to find $\Omega$ from these measurements. For a guess of $\Omega$, the voltages $u_k$ solve
#
# $$
# \int_D \sigma\nabla u_k\cdot\nabla v \,dx + \int_{\partial D} u_k v \,ds = \int_{\partial D} g_k v \,ds
# \quad\text{for all } v.
# $$
#
# The term $u_k v$ models a contact to the ground, and makes the solution unique. We minimize the *misfit*
#
# $$
# J = \frac12\sum_k\int_{\partial D}(u_k - m_k)^2 \,ds.
# $$
#
# ## The model
#
# The first cell meshes the disc and defines four currents, which vary along the boundary like the cosine and the sine
# of the polar angle and of twice that angle.

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import Identity, ds, dx, grad, inner, outer

import firedrake_formopt as fo

angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
rim = np.column_stack([np.cos(angles), np.sin(angles)])
mesh = fo.polygon_mesh(rim, {}, mesh_size=0.05)
x, y = fd.SpatialCoordinate(mesh)
currents = [x, y, x * x - y * y, 2 * x * y]

# %% [markdown]
# A model needs only a `space`, a `pde` and a `cost`, because the library can derive the adjoints and the shape
# derivative. Here `pde` returns one equation for each current, none of which has a Dirichlet condition, and so `U`
# holds four states. The helper method `operator` gives the bilinear form that they share.


# %%
class Tomography(fo.Model):
    space = fd.FunctionSpace(mesh, "CG", 1)

    def __init__(self, measured, conductivity=5.0):
        self.measured = measured
        self.conductivity = fd.Constant(conductivity)

    def sigma(self, phi):
        return 1 + (self.conductivity - 1) * fo.indicator(phi)

    def operator(self, phi, v):
        u = fd.TrialFunction(self.space)
        return self.sigma(phi) * inner(grad(u), grad(v)) * dx + u * v * ds

    def pde(self, phi):
        v = fd.TestFunction(self.space)
        return [(self.operator(phi, v) - g * v * ds, []) for g in currents]

    def cost(self, phi, U):
        return sum((u - m) ** 2 for u, m in zip(U, self.measured, strict=True)) / 2 * ds


# %% [markdown]
# ## Synthetic measurements
#
# We take an ellipse as the true inclusion, and compute the measurements by solving the state equations for it. Only the
# states matter in this solve, so we pass zeros as its measurements. Data from the same mesh and without noise make the
# inverse problem easier than it is in practice.


# %%
def truth(x):
    return np.hypot((x[0] - 0.3) / 0.4, (x[1] - 0.25) / 0.25) - 1


true_area = np.pi * 0.4 * 0.25
outline = (0.3, 0.25) + rim * (0.4, 0.25)
measured = fo.evaluate(Tomography([0] * len(currents)), truth, cut_cells=True).states

# %% [markdown]
# ## Optimizing with the automatic derivative
#
# The initial guess is a small disc in the wrong place. The argument `outlines` draws the true ellipse in green, and has
# no effect on the run. Within 40 iterations the misfit falls by a factor of more than 1000. The black inclusion that is
# found nearly fills the ellipse, and its area is within 10 % of the true one.

# %%
start = fo.balls([(-0.1, -0.1)], 0.25)
problem = fo.Problem(Tomography(measured), start, outlines=[outline])
result = fo.optimize(problem, max_iterations=40, progress=False)
print(f"The misfit falls from {result.history[0].cost:.1e} to {result.cost:.1e}.")
print(f"The area is {result.design.volume:.3f}, and the true area is {true_area:.3f}.")
result.design.plot(plt.gca())
plt.show()

# %% [markdown]
# ## Deriving the adjoints and tensors by hand
#
# The Lagrangian has one adjoint state $p_k$ for each state. The operator is symmetric, so $p_k$ solves the state
# equation with the current $-(u_k - m_k)$. The boundary of the disc does not move, and so only the term
# $\sum_k\int_D\sigma\nabla u_k\cdot\nabla p_k \,dx$ of the Lagrangian contributes to the shape derivative. Steps 2 and
# 3 of lesson 2 give $S_0 = 0$ and
#
# $$
# S_1 = \sum_k \sigma\,\big[(\nabla u_k\cdot\nabla p_k)\,I - \nabla u_k\otimes\nabla p_k -
# \nabla p_k\otimes\nabla u_k\big].
# $$
#
# The subclass adds the four adjoint equations and this tensor. The report shows that they pass the check.


# %%
class ByHand(Tomography):
    def adjoint(self, phi, U):
        v = fd.TestFunction(self.space)
        return [(self.operator(phi, v) + (u - m) * v * ds, []) for u, m in zip(U, self.measured, strict=True)]

    def derivative(self, phi, U, P):
        S1 = fd.zero(2, 2)
        for u, p in zip(U, P, strict=True):
            S1 += inner(grad(u), grad(p)) * Identity(2) - outer(grad(u), grad(p)) - outer(grad(p), grad(u))
        return (0, []), (self.sigma(phi) * S1, [])


report = fo.check_derivative(ByHand(measured), start, cut_cells=True)
print(report)

# %% [markdown]
# ## Optimizing with both derivatives
#
# The library has a second optimization method, `"ppl"`, which computes its steps directly from a model's tensors. We
# run ten iterations of it with our tensors, and ten with the automatic derivative. The two derivatives are equal, so
# the markers of one run lie on the line of the other. All eight equations have the same matrix, which the library
# factorizes only once for each design.

# %%
hand_problem = fo.Problem(ByHand(measured), start)
automatic_costs = [record.cost for record in fo.Optimizer(hand_problem, "ppl", max_iterations=10, automatic=True)]
hand_costs = [record.cost for record in fo.Optimizer(hand_problem, "ppl", max_iterations=10)]
plt.semilogy(automatic_costs, "o", label="automatic")
plt.semilogy(hand_costs, "-", label="by hand")
plt.xlabel("iteration")
plt.ylabel("misfit J")
plt.legend()
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Add Gaussian noise with the standard deviation 0.01 to the nodal values of each measurement, and optimize again.
#    Compare the final misfit with the misfit of the true ellipse. Is the inclusion still found?
# 2. Keep the measurements without noise, but optimize with a model that wrongly assumes the conductivity 2 in the
#    inclusion. Predict first whether the inclusion that is found will be too large or too small.

# %% [markdown]
# ## Solutions
#
# ### Solution 1
#
# We perturb copies of the measurements, whose nodal values are in the array `dat.data`. No inclusion can explain the
# noise, so the misfit stops falling at about the value that the true ellipse has. The position and the area are still
# found well, but the outline is less accurate.

# %% tags=["hide-cell"]
generator = np.random.default_rng(0)
noisy = [m.copy(deepcopy=True) for m in measured]
for m in noisy:
    m.dat.data[:] += generator.normal(0, 0.01, m.dat.data.shape)

noisy_model = Tomography(noisy)
noise_level = fo.evaluate(noisy_model, truth, cut_cells=True).cost
noisy_result = fo.optimize(fo.Problem(noisy_model, start, outlines=[outline]), max_iterations=25, progress=False)
print(f"The final misfit is {noisy_result.cost:.2e}, and that of the true ellipse is {noise_level:.2e}.")
print(f"The area is {noisy_result.design.volume:.3f}, and the true area is {true_area:.3f}.")
noisy_result.design.plot(plt.gca())
plt.show()

# %% [markdown]
# ### Solution 2
#
# A poorer conductor disturbs the voltages less, so more of it is needed to explain the same measurements. A small
# circular inclusion acts in proportion to its area times $(\sigma - 1)/(\sigma + 1)$, which is $2/3$ for $\sigma = 5$
# and $1/3$ for $\sigma = 2$. Accordingly, the inclusion that is found has about twice the true area.

# %% tags=["hide-cell"]
weak_model = Tomography(measured, conductivity=2.0)
weak_result = fo.optimize(fo.Problem(weak_model, start, outlines=[outline]), max_iterations=25, progress=False)
print(f"The area is {weak_result.design.volume / true_area:.1f} times the true area.")
weak_result.design.plot(plt.gca())
plt.show()
