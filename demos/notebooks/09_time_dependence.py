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
# # 9. A time-dependent problem
#
# This lesson teaches you to optimize a design whose state equation depends on time, and shows why the adjoint equation
# then runs backwards. It builds on the derivation of lesson 2, on the adjoints of lesson 5 and on the constraint of
# lesson 6.
#
# A square plate starts at the temperature 1, and cools through a short sink on its lower edge. We may cover 35 % of the
# plate with a good conductor $\Omega$, and we want it to cool as fast as possible. The conductivity $k$ is 1.01 in
# $\Omega$ and 0.01 outside. Step $n$ of the implicit Euler method finds the temperature $u_n$ from
#
# $$
# F_n(u_n, u_{n-1}; v) = \int \frac{u_n - u_{n-1}}{\Delta t_n}\,v + k\,\nabla u_n\cdot\nabla v \,dx = 0
# \quad\text{for all } v.
# $$
#
# The cost is the squared temperature, integrated over the plate and summed over the $N$ time steps:
#
# $$
# J = \sum_{n=1}^N \Delta t_n \int u_n^2 \,dx.
# $$
#
# ## The derivation
#
# **Step 1: form the Lagrangian.** Each time step is a state equation, and gets an adjoint state $p_n$ of its own:
#
# $$
# L = \sum_{n=1}^N \Delta t_n \Big(\int u_n^2 \,dx + F_n(u_n, u_{n-1}; p_n)\Big).
# $$
#
# The state $u_n$ occurs in the steps $n$ and $n + 1$. So the adjoint equation $\partial L/\partial u_n = 0$ contains
# both $p_n$ and $p_{n+1}$:
#
# $$
# \int \frac{p_n - p_{n+1}}{\Delta t_n}\,v + k\,\nabla p_n\cdot\nabla v + 2u_n v \,dx = 0 \quad\text{for all } v.
# $$
#
# It must be solved backwards in time, starting from $p_{N+1} = 0$. The library derives and solves this equation for
# you.
#
# **Steps 2 and 3: pull back and collect.** Each term of the sum has the form of a stationary problem, and we treat it
# as in lesson 2. This gives $S_0 = 0$ and
#
# $$
# S_1 = \sum_{n=1}^N \Delta t_n \Big[\Big(u_n^2 + \frac{u_n - u_{n-1}}{\Delta t_n}\,p_n +
# k\,\nabla u_n\cdot\nabla p_n\Big) I - k\,(\nabla u_n\otimes\nabla p_n + \nabla p_n\otimes\nabla u_n)\Big].
# $$
#
# ## The model
#
# The method `pde` returns a `fo.Transient`. It takes a function that gives the residual of one step, the boundary
# conditions, a function to hold the state, the initial value and the times. We take ten equal steps up to the time
# `end`. In the other methods, `fo.over_time` stands for the sum $\sum_n \Delta t_n$. Within it, `U[0]` and `P[0]` mean
# $u_n$ and $p_n$, and the attributes `previous` and `dt` of the `Transient` mean $u_{n-1}$ and $\Delta t_n$. The
# constraint on the area of the conductor is an inequality, and its tensor $S_1$ is the indicator times $I$.

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import Identity, dx, grad, inner, outer
from firedrake.pyplot import tripcolor

import firedrake_formopt as fo


class Cooling(fo.Model):
    def __init__(self, mesh, end=4.0):
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        self.times = np.linspace(0, end, 11)

    def conductivity(self, phi):
        return 0.01 + fo.indicator(phi)

    def pde(self, phi):
        v = fd.TestFunction(self.space)
        k = self.conductivity(phi)

        def step(u, previous, t, dt):
            return ((u - previous) / dt * v + k * inner(grad(u), grad(v))) * dx

        sink = fd.DirichletBC(self.space, 0, "sink")
        self.transient = fo.Transient(step, [sink], fd.Function(self.space), initial=1, times=self.times)
        return [self.transient]

    def cost(self, phi, U):
        return fo.over_time(U[0] ** 2 * dx)

    def constraint(self, phi, U):
        return [fo.integral(fo.indicator(phi) * dx) <= 0.35]

    def derivative(self, phi, U, P):
        u = U[0]
        p = P[0]
        k = self.conductivity(phi)
        rate = (u - self.transient.previous) / self.transient.dt
        density = u**2 + rate * p + k * inner(grad(u), grad(p))
        S1 = fo.over_time(density * Identity(2) - k * (outer(grad(u), grad(p)) + outer(grad(p), grad(u))))
        return (0, [0]), (S1, [fo.indicator(phi) * Identity(2)])


# %% [markdown]
# The sink is the middle fifth of the lower edge, and the initial design is a conductor with twelve holes. A derivative
# check is just as strict on a coarse mesh as on a fine one, so we begin with a coarse mesh.

# %%
corners = [(0, 0), (0.4, 0), (0.6, 0), (1, 0), (1, 1), (0, 1)]
start = fo.holes([(x, y) for x in (0, 1 / 3, 2 / 3, 1) for y in (0.3, 0.65, 1)], 0.13)
coarse_mesh = fo.polygon_mesh(corners, {"sink": [2]}, mesh_size=0.1)
coarse_model = Cooling(coarse_mesh)

# %% [markdown]
# ## Checking the tensors
#
# The method `latex` shows the tensors that the library derives from the model's forms. Compare them term by term with
# the formula above. The integral over time stands for the sum over the steps.

# %%
fo.ShapeDerivative(coarse_model, start).latex()

# %% [markdown]
# The numerical check works as it does for a stationary problem. pyadjoint differentiates through the whole time loop,
# and the finite differences repeat that loop on a moved mesh. The tensors of both the cost and the constraint pass.

# %%
report = fo.check_derivative(coarse_model, start)
print(report)

# %% [markdown]
# ## The optimization
#
# We now run 40 iterations on a finer mesh. The left picture shows that the conductor forms a tree, which is rooted at
# the sink and branches out over the plate. The right picture shows `result.states[0]`, the temperature at the final
# time. The plate is coldest along the branches, and warmest where it is far from them.

# %%
model = Cooling(fo.polygon_mesh(corners, {"sink": [2]}, mesh_size=0.025))
result = fo.optimize(fo.Problem(model, start), max_iterations=40, progress=False)
print(result)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.7))
result.design.plot(left)
left.set_title("the conductor")
figure.colorbar(tripcolor(result.states[0], axes=right))
right.set(title="the final temperature", aspect="equal")
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. In a subclass of `Cooling`, leave the term `rate * p` out of the tensor. Run the check on the coarse mesh. Which
#    term does the hint name?
# 2. Optimize with the final time 0.4 instead of 4. How far from the sink does the conductor reach now, and why?

# %% [markdown]
# ## Solutions
#
# ### Solution 1
#
# The term with the time derivative contains no gradient, but it still contributes to $S_1$ through the change of $dx$.
# Without it the lines of the cost fail, and the hint names the difference quotient in the state equation.


# %% tags=["hide-cell"]
class WithoutRate(Cooling):
    def derivative(self, phi, U, P):
        u = U[0]
        p = P[0]
        k = self.conductivity(phi)
        density = u**2 + k * inner(grad(u), grad(p))
        S1 = fo.over_time(density * Identity(2) - k * (outer(grad(u), grad(p)) + outer(grad(p), grad(u))))
        return (0, [0]), (S1, [fo.indicator(phi) * Identity(2)])


rate_report = fo.check_derivative(WithoutRate(coarse_mesh), start)
print(rate_report)

# %% [markdown]
# ### Solution 2
#
# In a time $T$, heat diffuses over a distance of about $\sqrt{kT}$. For $T = 0.4$ that is about 0.6 even in the
# conductor, so material far from the sink is of little use. The conductor gathers around the sink, and its branches
# become short. The cell uses a coarser mesh to save time, and prints the greatest height that the conductor reaches in
# this design and in that of the lesson.

# %% tags=["hide-cell"]
short_model = Cooling(fo.polygon_mesh(corners, {"sink": [2]}, mesh_size=0.04), end=0.4)
short_result = fo.optimize(fo.Problem(short_model, start), max_iterations=40, progress=False)
short_reach = short_result.design.points[short_result.design.phi < 0, 1].max()
long_reach = result.design.points[result.design.phi < 0, 1].max()
print(f"The conductor reaches the height {short_reach:.2f}. In the lesson it reaches {long_reach:.2f}.")
short_result.design.plot(plt.gca())
plt.show()
