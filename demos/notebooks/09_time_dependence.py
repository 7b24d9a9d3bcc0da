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
# # An equation that depends on time
#
# A plate starts at the temperature 1 and cools through a sink at its lower edge. Where should a good conductor lie,
# so that it cools fastest? With the conductivity $k$, the implicit Euler method reads
#
# $$F_n(u_n, u_{n-1}; v) = \int \frac{u_n - u_{n-1}}{\Delta t_n}\,v + k\,\nabla u_n\cdot\nabla v \,dx = 0,$$
#
# and we minimize $J = \sum_n \Delta t_n \int u_n^2\,dx$.
#
# **1. The Lagrangian** has one adjoint for each step:
#
# $$L = \sum_n \Delta t_n \Big(\int u_n^2\,dx + F_n(u_n, u_{n-1}; p_n)\Big).$$
#
# **2. The adjoint.** The state $u_n$ stands in the steps $n$ and $n + 1$. So $p_n$ needs $p_{n+1}$, and the adjoint
# runs backwards from $p_{N+1} = 0$:
#
# $$\int \frac{p_n - p_{n+1}}{\Delta t_n}\,v + k\,\nabla p_n\cdot\nabla v + 2u_n v\,dx = 0.$$
#
# The library derives and solves this equation.
#
# **3. The tensor** of a sum is the sum of the tensors, and each step has that of a stationary problem:
#
# $$S_1 = \sum_n \Delta t_n \Big[\Big(u_n^2 + \frac{u_n - u_{n-1}}{\Delta t_n}\,p_n + k\,\nabla u_n\cdot\nabla p_n
#   \Big) I - k\,(\nabla u_n\otimes\nabla p_n + \nabla p_n\otimes\nabla u_n)\Big].$$
#
# In the code, `fo.over_time` stands for $\sum_n \Delta t_n$.

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import dx, grad, inner, outer
from firedrake.pyplot import tripcolor

import firedrake_formopt as fo

ID = fd.Identity(2)


class Cooling(fo.Model):
    def __init__(self, mesh):
        self.space = fd.FunctionSpace(mesh, "CG", 1)

    def pde(self, phi):
        v = fd.TestFunction(self.space)
        k = 0.01 + fo.indicator(phi)

        def step(u, previous, t, dt):
            return ((u - previous) / dt * v + k * inner(grad(u), grad(v))) * dx

        sink = fd.DirichletBC(self.space, 0, "sink")
        self.cooling = fo.Transient(step, [sink], fd.Function(self.space), initial=1, times=np.linspace(0, 4, 11))
        return [self.cooling]

    def cost(self, phi, U):
        return fo.over_time(U[0] ** 2 * dx)

    def constraint(self, phi, U):
        return [fo.integral(fo.indicator(phi) * dx) <= 0.35]

    def derivative(self, phi, U, P):
        u = U[0]
        p = P[0]
        k = 0.01 + fo.indicator(phi)
        rate = (u - self.cooling.previous) / self.cooling.dt
        density = u**2 + rate * p + k * inner(grad(u), grad(p))
        S1 = fo.over_time(density * ID - k * (outer(grad(u), grad(p)) + outer(grad(p), grad(u))))
        return (0, [0]), (S1, [fo.indicator(phi) * ID])


corners = [(0, 0), (0.4, 0), (0.6, 0), (1, 0), (1, 1), (0, 1)]
start = fo.holes([(x, y) for x in (0, 1 / 3, 2 / 3, 1) for y in (0.3, 0.65, 1)], 0.13)
coarse = Cooling(fo.polygon_mesh(corners, {"sink": [2]}, 0.1))

# %% [markdown]
# ## The derived tensor
#
# Set it beside the one above. The integral sign stands for the sum over the steps.

# %%
fo.ShapeDerivative(coarse, start).latex()

# %% [markdown]
# ## Is ours right?
#
# pyadjoint records a plain time loop, and the finite differences solve it again on a moved mesh.

# %%
fo.check_derivative(coarse, start)

# %% [markdown]
# ## The design

# %%
model = Cooling(fo.polygon_mesh(corners, {"sink": [2]}, 0.025))
result = fo.optimize(fo.Problem(model, start), max_iterations=40, progress=False)
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 4))
result.design.plot(left)
left.set_title(f"J = {result.cost:.4f}")
figure.colorbar(tripcolor(result.states[0], axes=right))
right.set(title="the last temperature", aspect="equal");

# %% [markdown]
# **Try:** leave `rate * p` out of the density, and read the report. Then end the time at 0.4: how far does the
# conductor reach now?
