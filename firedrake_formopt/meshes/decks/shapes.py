"""The shapes of finite elements, with their nodes and faces in Abaqus's order.

The tables count the corners from 1, as Abaqus does, and a `Shape` counts them from 0.
"""

from dataclasses import dataclass

Rows = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Shape:
    """The topology of an element: its dimension, its number of corners, and its faces and edges as rows of corners."""

    dim: int
    corners: int
    faces: Rows
    """Each runs anticlockwise as seen from inside; in 2D, the inside is on its left."""
    edges: Rows
    """In the order of the mid-side nodes, which follow the corners."""

    def nodes_of(self, face: tuple[int, ...], quadratic: bool) -> list[int]:
        """The local nodes of a face: its corners and then, if `quadratic`, the node between each and the next."""
        sides = list(zip(face, (*face[1:], face[0]), strict=True))
        if len(face) == 2:  # a line has one edge
            sides = sides[:1]
        middles = [self.corners + [set(edge) for edge in self.edges].index(set(side)) for side in sides]
        return [*face, *(middles if quadratic else ())]


def _rows(text: str) -> Rows:
    """Parse words of corner digits, so that "12 23" becomes ((0, 1), (1, 2))."""
    return tuple(tuple(int(digit) - 1 for digit in word) for word in text.split())


LINE = Shape(1, 2, (), _rows("12"))
TRIANGLE = Shape(2, 3, _rows("12 23 31"), _rows("12 23 31"))
QUADRILATERAL = Shape(2, 4, _rows("12 23 34 41"), _rows("12 23 34 41"))
TETRAHEDRON = Shape(3, 4, _rows("123 142 243 341"), _rows("12 23 31 14 24 34"))
PYRAMID = Shape(3, 5, _rows("1234 152 253 354 451"), _rows("12 23 34 41 15 25 35 45"))
WEDGE = Shape(3, 6, _rows("123 465 1452 2563 3641"), _rows("12 23 31 45 56 64 14 25 36"))
HEXAHEDRON = Shape(3, 8, _rows("1234 5876 1562 2673 3784 4851"), _rows("12 23 34 41 56 67 78 85 15 26 37 48"))

# The shape for each dimension and number of nodes.
BY_NODES = {
    2: {3: TRIANGLE, 6: TRIANGLE, 4: QUADRILATERAL, 8: QUADRILATERAL, 9: QUADRILATERAL},
    3: {4: TETRAHEDRON, 10: TETRAHEDRON, 5: PYRAMID, 6: WEDGE, 15: WEDGE} | dict.fromkeys((8, 20, 27), HEXAHEDRON),
}
