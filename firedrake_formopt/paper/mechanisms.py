"""The FormOpt paper's models of compliant mechanisms in linear elasticity, `Mechanism` and `Gripping`.

The stiffness is scaled by A, which is 1 in the material Ω and small outside. The level set `phi` is negative in Ω, and
`U` is the list of the solved states. The shape derivatives are derived automatically.
"""

from collections.abc import Sequence

import firedrake as fd
import ufl

from ..errors import InputError
from ..formulation.model import AtLeast, AtMost
from ..geometry.boundaries import Where
from ..physics.terms import Expr, Material, data
from .saving import FilePath
from .shipped import Shipped, Vector, WithCoefficient, WithVolume, on_measures


class _Compliant(WithVolume, WithCoefficient):
    """Minimize J = Σ ∫ k·u ds over the `_outputs` (k, ds) at a given volume.

    The displacement u is caused by the tractions `_loads` (g, ds), against the `_springs` (c, ds) of stiffness c:

        ∫ A σ(u):ε(v) dx + Σ ∫ c u·v ds = Σ ∫ g·v ds   for all v.
    """

    _loads: Sequence[tuple[Expr, ufl.Measure]]
    _outputs: Sequence[tuple[Expr, ufl.Measure]]
    _springs: Sequence[tuple[float, ufl.Measure]] = ()
    _young: float  # Young's modulus; Poisson's ratio is 0.3
    _void: float  # A outside Ω

    def __init__(
        self,
        dim: int,
        domain: fd.MeshGeometry,
        space: fd.FunctionSpace,
        dir_bcs: list[fd.DirichletBC],
        vol: float,
        path: FilePath | None,
    ) -> None:
        Shipped.__init__(self, dim, domain, space, path)
        self._bcs = dir_bcs
        self._material = Material(self._young, 0.3)
        self._phases = (1, fd.Constant(self._void))  # A inside and outside Ω, from which `_coefficient` makes A
        self._dx = fd.dx(domain=domain, degree=max(1, 2 * space.ufl_element().degree() - 2))
        self._set_volume(vol)

    def pde(self, phi: fd.Function) -> list[tuple[ufl.Form, list[fd.DirichletBC]]]:
        """The equilibrium of linear elasticity, with the springs and the loads on the boundary."""
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        stiffness = self._coefficient(phi) * self._material.energy(u, v) * self._dx
        stiffness += sum(k * fd.dot(u, v) * ds for k, ds in self._springs)
        return [(stiffness - sum(fd.dot(g, v) * ds for g, ds in self._loads), self._bcs)]

    def cost(self, phi: fd.Function, U: Sequence[fd.Function]) -> ufl.Form:
        """The weighted displacement of the outputs."""
        return sum(fd.dot(k, U[0]) * ds for k, ds in self._outputs)

    def constraint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[ufl.Form | AtMost | AtLeast]:
        """The constraint on the material's volume."""
        return self._volume.constraint(phi)


class Mechanism(_Compliant):
    """A force inverter: minimize J = 2 ∫_input u_x + ∫_output u_x at the material volume `vol`.

    `ds_g` is the list of measures [output, input]. The traction `g` acts on the input, and a spring of 0.01 on the
    output. The displacement u lies in `space`, on the mesh `domain` of dimension `dim`, with the Dirichlet conditions
    `dir_bcs`. Young's modulus is 20, and A is 0.01 outside Ω. `path` is the run folder.
    """

    Coef = 0.1  # the weight of θ·ξ in the inner product B(θ, ξ) that defines the level set's velocity θ
    _normal_penalty = 1e5  # the penalty in B on θ·n at the boundary
    _young = 20.0
    _void = 1e-2

    def __init__(
        self,
        dim: int,
        domain: fd.MeshGeometry,
        space: fd.FunctionSpace,
        g: Vector,
        ds_g: Sequence[ufl.Measure],
        dir_bcs: list[fd.DirichletBC],
        vol: float,
        path: FilePath | None,
    ) -> None:
        if not isinstance(ds_g, list | tuple) or len(ds_g) != 2:
            raise InputError("ds_g must be a list of two measures: that of the output, and then that of the input")
        super().__init__(dim, domain, space, dir_bcs, vol, path)
        ds_output, ds_input = ds_g
        along_x = ufl.unit_vector(0, dim)
        self._loads = [(data("g", g, (dim,)), ds_input)]
        self._outputs = [(2 * along_x, ds_input), (along_x, ds_output)]
        self._springs = [(0.01, ds_output)]


class Gripping(_Compliant):
    """A gripper: minimize J = Σ_i ∫ k[i]·u over `ds_g[i]` at the material volume `vol`.

    The tractions `g[i]` act together on those measures. The displacement u lies in `space`, on the mesh `domain` of
    dimension `dim`, with the Dirichlet conditions `dir_bcs`. Young's modulus is 200, and A is 0.001 outside Ω.
    `bc_theta` gives the parts of the boundary on which the level set's velocity vanishes, and `path` is the run folder.
    """

    _young = 200.0
    _void = 1e-3

    def __init__(
        self,
        dim: int,
        domain: fd.MeshGeometry,
        space: fd.FunctionSpace,
        g: Sequence[Vector],
        ds_g: Sequence[ufl.Measure],
        k: Sequence[Vector],
        dir_bcs: list[fd.DirichletBC],
        bc_theta: "Where | None",
        vol: float,
        path: FilePath | None,
    ) -> None:
        super().__init__(dim, domain, space, dir_bcs, vol, path)
        self.bc_theta = bc_theta
        self._loads = on_measures("g", dim, g, ds_g)
        self._outputs = on_measures("k", dim, k, ds_g)
