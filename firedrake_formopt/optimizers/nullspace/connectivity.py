"""The test whether material joins a design's loads to its supports.

The void is a weak material, so a design whose load is cut off can still be solved. The default method rejects such
candidates, and counts such a design as infeasible.
"""

import numpy as np

from ...formulation.formulation import Formulation
from ...geometry.boundaries import vertices_on
from ...levelset.islands import are_joined
from ...physics.fitting import has_two_phases
from ...physics.model_kinds import core_of


class Connectivity:
    """Tests the current level set φ for loads that no material joins to a support.

    A model that describes itself, such as a Structure, does the test by its own loads and supports. For any other,
    `loaded` marks this rank's vertices at which material is kept under a load, and the supports are the boundaries with
    a Dirichlet or a Robin condition. If the other phase is a material too, and no void, nothing is ever cut off.
    """

    def __init__(self, formulation: Formulation, loaded: np.ndarray) -> None:
        self._phi = formulation.phi
        self._core = core_of(formulation.model)
        springs = formulation.boundary_terms(*(state.matrix for state in formulation.states))
        parts = [*formulation.supported_parts(), *springs]
        self._supported = vertices_on(self._phi.mesh, parts)
        self._loaded = loaded & bool(parts) & (not has_two_phases(formulation.model))

    def disconnected_load(self) -> str | None:
        """Return a sentence if φ cuts a load off from the supports, and otherwise None. Collective."""
        if self._core:
            return self._core.disconnected_load(self._phi)
        if are_joined(self._phi, self._loaded, self._supported):
            return None
        return "the design is in loose pieces: no material joins a load to a support"
