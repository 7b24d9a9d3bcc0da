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
# # New physics: impedance tomography
#
# A disc hides an inclusion $\Omega$ that conducts five times better than the rest. We drive currents $g_k$ through its
# rim and measure the voltages $m_k$ there. Which $\Omega$ explains them?
#
# $$\int \sigma\nabla u_k\cdot\nabla v + \int_{\partial D} u_k v = \int_{\partial D} g_k v, \qquad
# J = \tfrac12\sum_k\int_{\partial D}(u_k - m_k)^2.$$
#
# The term $u_k v$ is a contact to ground, which makes the voltage unique.
#
# ## First, automatically
#
# The equation and the cost are all that a model needs.

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import Identity, ds, dx, grad, inner, outer, sym

import firedrake_formopt as fo

angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
rim = np.column_stack([np.cos(angles), np.sin(angles)])
mesh = fo.polygon_mesh(rim, {}, mesh_size=0.05)
x, y = fd.SpatialCoordinate(mesh)
currents = [x, y, x * x - y * y, 2 * x * y]


def sigma(phi):
    return 1 + 4 * fo.indicator(phi)


class Tomography(fo.Model):
    space = fd.FunctionSpace(mesh, "CG", 1)

    def __init__(self, measured):
        self.measured = measured

    def operator(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return sigma(phi) * inner(grad(u), grad(v)) * dx + u * v * ds, v

    def pde(self, phi):
        a, v = self.operator(phi)
        return [(a - g * v * ds, []) for g in currents]

    def cost(self, phi, U):
        return sum((u - m) ** 2 for u, m in zip(U, self.measured, strict=True)) / 2 * ds


# %% [markdown]
# We make the measurements with the model itself, on the same mesh and without noise. Real data would be harder.

# %%
def truth(x):
    return np.hypot((x[0] - 0.3) / 0.4, (x[1] - 0.25) / 0.25) - 1


measured = fo.evaluate(Tomography([0] * 4), truth, cut_cells=True).states
start = fo.balls([(-0.1, -0.1)], 0.25)
outline = (0.3, 0.25) + rim * (0.4, 0.25)
automatic = fo.optimize(fo.Problem(Tomography(measured), start, outlines=[outline]), max_iterations=40, progress=False)
automatic.design.plot(plt.gca())
assert automatic.cost < 1e-3 * automatic.history[0].cost
assert abs(automatic.design.volume / (np.pi * 0.4 * 0.25) - 1) < 0.1
automatic

# %% [markdown]
# ## Then by hand
#
# The rim does not move, so only the bulk term of the Lagrangian, $\sum_k\int\sigma\nabla u_k\cdot\nabla p_k$, has a
# shape derivative. The operator is symmetric, so each adjoint solves the state's equation with the current
# $-(u_k - m_k)$, and
#
# $$S_0 = 0, \qquad S_1 = \sum_k \sigma\,[(\nabla u_k\cdot\nabla p_k)\,I - \nabla u_k\otimes\nabla p_k
# - \nabla p_k\otimes\nabla u_k].$$


# %%
class ByHand(Tomography):
    def adjoint(self, phi, U):
        a, v = self.operator(phi)
        return [(a + (u - m) * v * ds, []) for u, m in zip(U, self.measured, strict=True)]

    def derivative(self, phi, U, P):
        pairs = zip(map(grad, U), map(grad, P), strict=True)
        S1 = sum(inner(du, dp) * Identity(2) - 2 * sym(outer(du, dp)) for du, dp in pairs)
        return (0, []), (sigma(phi) * S1, [])


report = fo.check_derivative(ByHand(measured), start, cut_cells=True)
assert report.passed
report

# %% [markdown]
# The paper's method steps by the tensors, and the same derivative gives the same optimization.
# All eight equations share one matrix, and so one factorization.

# %%
problem = fo.Problem(ByHand(measured), start)
runs = [fo.Optimizer(problem, "ppl", max_iterations=10, automatic=automatic) for automatic in (True, False)]
costs = [[record.cost for record in run] for run in runs]
plt.semilogy(costs[0], "o", costs[1], "-")
plt.legend(["automatic", "by hand"])
plt.xlabel("iteration")
plt.ylabel("J")
assert np.allclose(costs[0][:10], costs[1][:10], rtol=1e-6, atol=0)
