"""The coordinate systems of an Abaqus or CalculiX deck.

*SYSTEM applies to the nodes' coordinates (`NodalSystem`). *TRANSFORM applies to their degrees of freedom, and
*ORIENTATION to materials, springs and couplings (both a `Frame`). An *INSTANCE moves and turns all of these (`placed`).
Axes are stored as the rows of a matrix, in global components.

A card is a keyword line with its options and its lines of `data`. `reals(line, n)` gives a line's first n numbers, with
zero for those that are missing.
"""

from dataclasses import dataclass

import numpy as np

from ...geometry.simplices import unit
from .cards import Card, fields, reals
from .sources import Line


def rotation(axis: np.ndarray, degrees: float) -> np.ndarray:
    """The matrix of the rotation about an axis. It is exact for right angles."""
    from scipy.spatial.transform import Rotation

    turn = Rotation.from_rotvec(unit(axis) * degrees, degrees=True).as_matrix()
    return np.where(np.abs(turn - turn.round()) < 1e-14, turn.round(), turn)


def placed(points: np.ndarray, lines: list[Line]) -> np.ndarray:
    """Points positioned by the data `lines` of an *INSTANCE.

    They are translated by the first line, and then rotated about the axis through the two points of the second.
    """
    for line in lines[:1]:
        points = points + reals(line, 3)
    for line in lines[1:2]:
        origin, end, (degrees,) = np.split(reals(line, 7), [3, 6])
        if not (end - origin).any():
            raise line.error("the two points of an instance's axis coincide")
        points = origin + (points - origin) @ rotation(end - origin, degrees).T
    return points


def _axes_through(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Orthonormal axes as rows: along `first`, in its plane with `second`, and normal to both."""
    third = np.cross(first, second)
    return unit(np.stack([first, np.cross(third, first), third], axis=-2))


@dataclass(frozen=True, eq=False)
class Frame:
    """A field of orthonormal axes, rectangular or cylindrical.

    Without a `centre`, the axes are the `rows`. With one, they are the radial, tangential and axial directions about
    the line through `centre` along `rows[2]`, and `rows[0]` stands for the radial direction on that line. `turn` is the
    matrix of an additional rotation, in the local axes.
    """

    rows: np.ndarray
    centre: np.ndarray | None = None
    turn: np.ndarray | None = None

    def axes(self, x: np.ndarray) -> np.ndarray:
        """The axes at the points x of shape (points, 3), with shape (points, axis, component)."""
        axes = np.broadcast_to(self.rows, (len(x), 3, 3))
        if self.centre is not None:
            along = self.rows[2]
            radial = x - self.centre
            radial -= np.outer(radial @ along, along)
            radial[np.linalg.norm(radial, axis=1) <= 1e-12 * np.abs(x).max(initial=0)] = self.rows[0]
            axes = _axes_through(radial, np.cross(along, radial))
        return axes if self.turn is None else self.turn.T @ axes


GLOBAL = Frame(np.eye(3))


def read_frame(card: Card, placing: list[Line]) -> Frame:
    """Read a *TRANSFORM or an *ORIENTATION, within an instance that the lines `placing` position.

    The first line has two points and an optional origin. For rectangular axes, the points lie on the first axis and in
    the plane of the first two. For cylindrical ones, they lie on the cylinder's axis. A second line gives a local axis,
    from 1, and an angle of rotation about it.
    """
    card.allow("NSET", "TYPE", "NAME", "SYSTEM", "DEFINITION")
    kind = card.choice("TYPE", card.choice("SYSTEM", "R"))
    if kind not in ("R", "RECTANGULAR", "C", "CYLINDRICAL"):
        raise card.refusal(f"of the kind {kind}")
    if card.choice("DEFINITION", "COORDINATES") != "COORDINATES":
        raise card.refusal(f"with DEFINITION={card.choice('DEFINITION')}")
    if not card.data:
        raise card.error("needs a line with two points")
    first, second, origin = placed(reals(card.data[0], 9).reshape(3, 3), placing)
    turn = None
    for line in card.data[1:2]:
        about, degrees = reals(line, 2)
        if degrees and about not in (1, 2, 3):
            raise card.error("turns about its axis 1, 2 or 3", line)
        turn = rotation(np.eye(3)[int(about) - 1], degrees) if degrees else None
    if kind.startswith("R"):
        if not np.cross(first - origin, second - origin).any():
            raise card.error("needs two directions that are not parallel")
        return Frame(_axes_through(first - origin, second - origin), None, turn)
    along = second - first
    if not along.any():
        raise card.error("needs two different points on its axis")
    # Complete the axis to a basis with the global axis that is least parallel to it, and make it the last row.
    return Frame(np.roll(_axes_through(along, np.eye(3)[np.abs(along).argmin()]), -1, axis=0), first, turn)


@dataclass(frozen=True)
class NodalSystem:
    """The coordinate system of a *SYSTEM card, in which the following *NODE cards give their coordinates."""

    origin: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, card: Card) -> "NodalSystem | None":
        """Read a *SYSTEM card; None stands for the global system. With two points alone, the third axis stays z."""
        lines = [line for line in card.data if fields(line)]
        if not lines:
            return None
        origin, on_axis = reals(lines[0], 6).reshape(2, 3)
        if len(fields(lines[0])) <= 3:
            return cls(origin, np.eye(3))
        first = on_axis - origin
        if len(lines) > 1:
            second = reals(lines[1], 3) - origin
        else:
            first[2] = 0
            second = np.cross((0, 0, 1), first)
        if not np.cross(first, second).any():
            raise card.error("needs three points that do not lie on one line")
        return cls(origin, _axes_through(first, second))


def cartesian(x: list[float], kind: str, system: NodalSystem | None) -> list[float]:
    """A node's global coordinates, from those in `system` of the `kind` "R", "C" or "S".

    These are rectangular (x, y, z), cylindrical (r, θ, z) and spherical (r, θ, elevation), with angles in degrees.
    """
    if kind == "S":
        x = [x[0] * np.cos(np.radians(x[2])), x[1], x[0] * np.sin(np.radians(x[2]))]
    if kind != "R":
        x = [x[0] * np.cos(np.radians(x[1])), x[0] * np.sin(np.radians(x[1])), x[2]]
    return x if system is None else (system.origin + x @ system.axes).tolist()


@dataclass(frozen=True, eq=False)
class LocalAxes:
    """The `chosen` axes of a frame, in the coordinates of a mesh whose point x lies at `origin + x @ plane`."""

    frame: Frame
    chosen: tuple[int, ...]
    origin: np.ndarray
    plane: np.ndarray

    def vectors(self, x: np.ndarray) -> np.ndarray:
        """The axes projected on the mesh's space at its points x, with shape (points, axis, component)."""
        return self.frame.axes(self.origin + x @ self.plane)[:, list(self.chosen)] @ self.plane.T

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The orthogonal projector on the span of the axes at each point, of shape (points, dim, dim)."""
        vectors = self.vectors(x)
        # The eigenvalues of Σ v vᵀ are 0 or 1 unless the span is oblique to a plane mesh, and are rounded to those.
        eigenvalues, eigenvectors = np.linalg.eigh(vectors.swapaxes(1, 2) @ vectors)
        return np.einsum("nik,nk,njk->nij", eigenvectors, eigenvalues > 1 / 2, eigenvectors)

    def are_slanted(self, x: np.ndarray) -> bool:
        """Whether, at any of the points, the span of the axes is oblique to a plane mesh.

        The sum Σ v vᵀ over the projected axes v is then no projector.
        """
        vectors = self.vectors(x)
        products = vectors.swapaxes(1, 2) @ vectors
        return not np.allclose(products @ products, products, atol=1e-5)
