"""Finding out what a model's author calls its fields and constants, so that printed formulas use those names.

UFL does not know the Python variables that hold its expressions. `recording` collects them while the model's methods
run, and `Names` assigns a symbol to each expression from those, from `name=`, and from the model's attributes.

A symbol is a leaf `Node` of the printed trees. Its `label` is the name, and its `Role` says whether it is a constant, a
coefficient, a state or an adjoint, which orders the factors of a product. A `StandIn` is a copy of a field that a
rewritten form reads in place of the `original`.
"""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FrameType

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_arguments, extract_coefficients, extract_type
from ufl.core.expr import Expr

from ...algebra.time_sums import TimeSum
from ...formulation.aliases import StandIn
from ...formulation.formulation import Formulation
from ...formulation.model import Model
from ...formulation.scalars import Rayleigh
from ...formulation.transient import Transient
from ...levelset.delta import DeltaRule
from ...levelset.field import indicator, interface
from .nodes import INTERFACE, OVER_TIME, Node, Role, symbol

Variables = list[tuple[str, Expr]]  # the name and the value of each variable
_METHODS = ("pde", "cost", "constraint", "derivative", "boundary_derivative")
_AUTOMATIC = re.compile(r"(function|constant)_\d+|[up]\d+")  # the names that Firedrake or this library make up


def _is_of_a_model(frame: FrameType) -> bool:
    """Tell whether a frame runs one of a model's methods, or the step function of a Transient."""
    if frame.f_back and frame.f_back.f_code is Transient.__init__.__code__:
        return frame.f_code is getattr(frame.f_back.f_locals["step"], "__code__", None)
    return frame.f_code.co_name in _METHODS and isinstance(frame.f_locals.get("self"), Model)


@contextmanager
def recording(variables: Variables) -> Iterator[None]:
    """Append to `variables` the local UFL variables of each method of a model that returns within this context.

    Trial and test functions have no names in UFL, so only those variables tell what their author calls them. This uses
    Python's profiling hook, and so records nothing while a profiler is at work.
    """

    def record_locals(frame: FrameType, event: str, _: object) -> None:
        if event == "return" and _is_of_a_model(frame):
            variables.extend((name, value) for name, value in frame.f_locals.items() if isinstance(value, Expr))

    if sys.getprofile() is not None:
        yield
        return
    sys.setprofile(record_locals)
    try:
        yield
    finally:
        sys.setprofile(None)


def parts_of(field: Expr) -> Sequence[Expr]:
    """List the parts of a mixed function, or the function itself."""
    return ufl.split(field) if len(field.ufl_function_space()) > 1 else [field]


def _attributes(owner: object, depth: int = 2) -> Iterator[tuple[str, Expr]]:
    """Yield the named expressions that a model keeps as attributes: directly, in a list, or in a nested object."""
    for name, value in getattr(owner, "__dict__", {}).items():
        if isinstance(value, Expr):
            yield name, value
        elif isinstance(value, list | tuple):
            items = (item for item in value if isinstance(item, Expr))
            yield from ((name if len(value) == 1 else f"{name}_{k}", item) for k, item in enumerate(items))
        elif depth and not type(value).__module__.startswith(("firedrake.", "ufl.", "pyop2.", "builtins")):
            yield from _attributes(value, depth - 1)


def _given_name(item: Expr) -> str | None:
    """Return the `name=` of a Function or Constant, or None if it is automatic or no identifier."""
    if not isinstance(item, fd.Function | fd.Constant):
        return None
    name = item.name() if isinstance(item, fd.Function) else item.name
    name = name.replace(" ", "_")
    return name if name.isidentifier() and not _AUTOMATIC.fullmatch(name) else None


class Names:
    """The symbols for the expressions of one formulation.

    A name comes from `name=`, else from a variable in the model's methods, else from its attribute.

    The adjoints `P` are called p. With `as_test_functions` they have the names of the test functions that they replace.
    """

    def __init__(
        self, formulation: Formulation, P: Sequence[fd.Function], variables: Variables, as_test_functions: bool = False
    ) -> None:
        self._formulation = formulation
        self._adjoints = P
        candidates = [*variables, *_attributes(formulation.model)]
        self._variables = [(name.strip("_"), value) for name, value in candidates if name.strip("_").isidentifier()]
        self._symbols: dict[Expr, Node] = {}
        self._add(fd.SpatialCoordinate(formulation.mesh), "x", Role.COEFFICIENT)
        self._add(formulation.phi, "phi", Role.COEFFICIENT)
        self._add(indicator(formulation.phi), "chi", Role.COEFFICIENT)
        if any(isinstance(rule, DeltaRule) for rule in formulation.phi.derived):
            self._add(interface(formulation.phi), INTERFACE, Role.COEFFICIENT)
        self._add(fd.FacetNormal(formulation.mesh), "n", Role.COEFFICIENT)
        for scalar in formulation.scalars.all:
            if isinstance(scalar, Rayleigh):
                self._add(scalar.symbol, "lam")
        self._name_states()
        for state in formulation.states:
            if state.steps:
                for part, state_part in zip(parts_of(state.steps.previous), parts_of(state.unknown), strict=True):
                    self._add(part, f"{self._symbols[state_part].label}_previous", Role.STATE)
        for k, adjoint in enumerate(P):
            self._name_adjoint(k, adjoint, as_test_functions)
        for name, value in self._variables:
            if value not in self._symbols and self._may_be_abbreviated(value):
                self._add(value, _given_name(value) or name)
                self._add_alias(formulation.rewritten(value), value)

    def symbol_of(self, expression: Expr) -> Node | None:
        """Return the symbol for an expression, or None if it has no name and must be written out.

        A Constant without a name goes by its value, and a Function without one by g.
        """
        if expression not in self._symbols:
            if isinstance(expression, TimeSum):
                self._symbols[expression] = symbol(OVER_TIME, expression, Role.CONSTANT)
            elif isinstance(expression, StandIn):
                self._add_alias(expression, expression.original)
            elif isinstance(expression, fd.Constant) and not _given_name(expression):
                values = np.ravel(expression.values())
                text = ", ".join(f"{value:.6g}" for value in values)
                text = f"({text})" if expression.ufl_shape or values[0] < 0 else text
                self._symbols[expression] = symbol(text, expression, Role.CONSTANT)
            elif isinstance(expression, fd.Constant | fd.Function):
                self._add(expression, _given_name(expression) or "g")
        return self._symbols.get(expression)

    def _add(self, expression: Expr, name: str, role: Role | None = None) -> None:
        """Register the symbol for an expression. A name that is taken gets a number."""
        if role is None:
            role = Role.COEFFICIENT if ufl.domain.extract_domains(expression) else Role.CONSTANT
        taken = {node.label for node in self._symbols.values()}
        candidates = (name, *(f"{name}_{k}" for k in range(1, len(taken) + 2)))
        label = next(candidate for candidate in candidates if candidate not in taken)
        self._symbols[expression] = symbol(label, expression, role)

    def _add_alias(self, expression: Expr, original: Expr) -> None:
        """Give `expression`, which the forms have in place of `original`, the same name."""
        named = self.symbol_of(original)
        assert named
        self._symbols.setdefault(expression, symbol(named.label, expression, named.role))

    def _variable(self, field: fd.Function, part: Expr, argument: int) -> str | None:
        """Return the name of the model's variable that holds `part` of a field, or None.

        If no variable holds it, one is sought for the same part of the trial function if `argument` is 1, or of the
        test function if it is 0.
        """
        whole_argument = fd.Argument(field.function_space(), argument)
        stand_in = next(
            argument_part
            for argument_part, field_part in zip(parts_of(whole_argument), parts_of(field), strict=True)
            if field_part == part
        )
        for wanted in (part, stand_in):
            for name, value in self._variables:
                if type(value) is type(wanted) and value == wanted:
                    return name
        return None

    def _name_states(self) -> None:
        """Name each part of each state. A name that several would share gets the state's number."""
        named_parts: list[tuple[Expr, str, int]] = []
        for k, state in enumerate(self._formulation.U):
            parts = parts_of(state)
            functions = state.subfunctions if len(parts) > 1 else [state]
            for j, (part, function) in enumerate(zip(parts, functions, strict=True)):
                default = "u" if len(parts) == 1 else f"u{j}"
                named_parts.append((part, _given_name(function) or self._variable(state, part, 1) or default, k))
        names = [name for _, name, _ in named_parts]
        for part, name, k in named_parts:
            self._add(part, name if names.count(name) == 1 else f"{name}_{k}", Role.STATE)

    def _name_adjoint(self, k: int, adjoint: fd.Function, as_test_function: bool) -> None:
        """Name each part of the adjoint of state `k`: p, p with the state's name, or as the test function."""
        states = self._formulation.U
        for part, state in zip(parts_of(adjoint), parts_of(states[k]), strict=True):
            state_name = self._symbols[state].label
            if as_test_function:
                name = self._variable(adjoint, part, 0) or f"test_{state_name}"
                self._symbols[part] = symbol(name, part, Role.ADJOINT)
            elif len(states) == 1 and part is adjoint and state_name != "p":
                self._add(part, "p", Role.ADJOINT)
            else:
                self._add(part, f"p_{state_name.removeprefix('u_')}", Role.ADJOINT)

    def _may_be_abbreviated(self, value: Expr) -> bool:
        """Tell whether a variable's name may be printed in place of its expression.

        The expression must contain no state or adjoint. Nor may it mix Functions that move with the mesh with x,
        derivatives or fields that are fixed in space, since those have different terms in a shape derivative.
        """
        if isinstance(value, fd.Constant):
            return True
        if isinstance(value, ufl.classes.ConstantValue | ufl.classes.Condition | ufl.classes.MultiIndex):
            return False
        fields = extract_coefficients(value)
        unknowns = {*self._formulation.U, *self._adjoints, *self._formulation.time_variables()}
        if value.ufl_free_indices or extract_arguments(value) or unknowns.intersection(fields):
            return False
        moving = set(fields) - set(self._formulation.fixed_fields)
        has_geometry = extract_type(value, ufl.classes.GeometricQuantity) or extract_type(value, ufl.classes.Derivative)
        return not moving or (len(moving) == len(fields) and not has_geometry)
