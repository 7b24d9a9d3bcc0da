"""Abaqus and CalculiX input decks of a block in every kind of element, written from the formats' own conventions."""

import itertools

import numpy as np

_CUBE = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)])
# For each shape: the elements into which a cube or square is cut, as corners of _CUBE; then an element's faces and its
# edges, as its own nodes. Each digit is a node, counting from 1 as in the manuals.
_SHAPES = {
    "tetrahedron": ("1237 1347 1487 1857 1567 1627", "123 142 243 341", "12 23 31 14 24 34"),
    "wedge": ("123567 134578", "123 456 1254 2365 3146", "12 23 31 45 56 64 14 25 36"),
    "hexahedron": ("12345678", "1234 5876 1562 2673 3784 4851", "12 23 34 41 56 67 78 85 15 26 37 48"),
    "triangle": ("123 134", "12 23 31", "12 23 31"),
    "quadrilateral": ("1234", "12 23 34 41", "12 23 34 41"),
}
KINDS = {
    **{"C3D4": "tetrahedron", "C3D6": "wedge", "C3D8": "hexahedron", "CPS3": "triangle", "CPS4": "quadrilateral"},
    **{"C3D10": "tetrahedron", "C3D15": "wedge", "C3D20": "hexahedron", "CPS6": "triangle", "CPS8": "quadrilateral"},
    **{"CPE3": "triangle", "CPE8": "quadrilateral", "S4": "quadrilateral", "S6": "triangle"},
}
QUADRATIC = ("C3D10", "C3D15", "C3D20", "CPS6", "CPS8", "CPE8", "S6")
E = 70000.0
NU = 0.25
RHO = 2.7e-9
MATERIAL = f"*MATERIAL, NAME=ALU\n*ELASTIC\n{E}, {NU}\n*DENSITY\n{RHO}\n"


def _rows(text):
    return [[int(digit) - 1 for digit in word] for word in text.split()]


def listed(numbers, width=8):
    """The numbers as the data lines of a deck, `width` to a line."""
    numbers = list(numbers)
    return ",\n".join(", ".join(map(str, numbers[k : k + width])) for k in range(0, len(numbers), width)) + "\n"


class Block:
    """A box or rectangle of `lengths`, as a grid of `counts` cubes or squares that are cut into elements of `kind`.

    `nodes` maps node numbers, which are odd and shuffled, to coordinates. `elements` maps element numbers to node
    numbers. Nodes are moved at random by up to `wobble` times the grid's spacing, but not off the block's faces.
    """

    def __init__(self, kind, counts=(3, 2, 2), lengths=(30.0, 20.0, 10.0), seed=0, wobble=0.2):
        pieces, self._faces, edges = map(_rows, _SHAPES[KINDS[kind]])
        self.kind = kind
        self.dim = 3 if kind.startswith("C3D") else 2
        random = np.random.default_rng(seed)
        counts = np.array(counts[: self.dim])
        self.lengths = np.array(lengths[: self.dim])
        self.volume = self.lengths.prod() * (2.0 if self.dim == 2 else 1)
        self.thickness = 2.0
        places = {}  # coordinates, by a tuple of one grid index for a corner node, or of two for a midside node
        for index in itertools.product(*(range(n + 1) for n in counts)):
            inner = (np.array(index) > 0) & (np.array(index) < counts)
            places[index,] = (index + wobble * inner * random.uniform(-1, 1, self.dim)) * self.lengths / counts
        rows = []
        for index, piece in itertools.product(itertools.product(*map(range, counts)), pieces):
            corners = [tuple(index + _CUBE[k, : self.dim]) for k in piece]
            middles = [tuple(sorted((corners[a], corners[b]))) for a, b in edges if kind in QUADRATIC]
            places |= {(a, b): (places[a,] + places[b,]) / 2 for a, b in middles}
            rows.append([*((corner,) for corner in corners), *middles])
        numbers = dict(zip(places, (2 * random.permutation(len(places)) + 1).tolist(), strict=True))
        self.nodes = {numbers[key]: x for key, x in places.items()}
        self.elements = {k + 1: [numbers[key] for key in row] for k, row in enumerate(rows)}

    def at(self, axis, end):
        """The nodes on the side of the block where the coordinate `axis` is least (`end` 0) or largest (`end` 1)."""
        return [n for n, x in self.nodes.items() if abs(x[axis] - end * self.lengths[axis]) < 1e-9]

    def faces(self, axis, end=1):
        """The pairs (element number, face number) on the side of the block that `axis` and `end` choose, as in `at`."""
        on = set(self.at(axis, end))
        return [
            (number, k + 1)
            for number, nodes in self.elements.items()
            for k, face in enumerate(self._faces)
            if on >= {nodes[corner] for corner in face}
        ]

    def mesh(self):
        """The deck's nodes, elements and sets.

        The node sets X0, X1, Y0, ... are the near and far sides, and TIP is the far corner. The surfaces SX, SY, ...
        are the far sides.
        """
        text = "*NODE, NSET=NALL\n" + "".join(
            f"{n}, {', '.join(f'{c:.13g}' for c in x)}\n" for n, x in self.nodes.items()
        )
        text += f"*ELEMENT, TYPE={self.kind}, ELSET=EALL\n"
        text += "".join(listed([number, *nodes], 16) for number, nodes in self.elements.items())
        for axis, name in enumerate("XYZ"[: self.dim]):
            text += "".join(f"*NSET, NSET={name}{end}\n{listed(self.at(axis, end))}" for end in (0, 1))
            sides = self.faces(axis)  # a shell's edges count from S3, since S1 and S2 are its two faces
            text += f"*SURFACE, NAME=S{name}\n" + "".join(f"{e}, S{k + 2 * (self.kind[0] == 'S')}\n" for e, k in sides)
        return text + f"*NSET, NSET=TIP\n{max(self.nodes, key=lambda n: self.nodes[n].sum())}\n"

    def model(self):
        """The deck up to its supports and steps: the mesh, the material and the section."""
        section = f"*{'SHELL' if self.kind[0] == 'S' else 'SOLID'} SECTION, ELSET=EALL, MATERIAL=ALU\n"
        return self.mesh() + MATERIAL + section + f"{self.thickness}\n" * (self.dim == 2)

    def rollers(self):
        """Supports that fix the normal displacement on each near side, and keep a shell in its plane."""
        flat = "NALL, 3\n" * (self.kind[0] == "S")
        return "*BOUNDARY\n" + flat + "".join(f"{name}0, {k + 1}\n" for k, name in enumerate("XYZ"[: self.dim]))

    def pull(self, stress):
        """The *CLOAD lines of a uniform stress along x, for a block whose end has undistorted faces."""
        forces = {}
        on = set(self.at(0, 1))
        for element, k in self.faces(0):
            nodes = self.elements[element]
            corners = [self.elements[element][c] for c in self._faces[k - 1]]
            x = np.array([self.nodes[n] for n in corners])
            if self.dim == 2:
                area = np.linalg.norm(x[1] - x[0]) * self.thickness
            else:
                area = np.linalg.norm(np.cross(x[1] - x[0], x[2] - x[0])) / (2 if len(x) == 3 else 1)
            # The consistent nodal loads of a quadratic face, as shares of its force, by its number of corners.
            corner, middle = {2: (1 / 6, 2 / 3), 3: (0, 1 / 3), 4: (-1 / 12, 1 / 3)}[len(x)]
            for node in on.intersection(nodes):
                share = (corner if node in corners else middle) if self.kind in QUADRATIC else 1 / len(x)
                forces[node] = forces.get(node, 0) + stress * area * share
        return "".join(f"{node}, 1, {force:.13g}\n" for node, force in forces.items() if force)


def step(text, procedure="*STATIC"):
    return f"*STEP\n{procedure}\n{text}*END STEP\n"


def written(folder, text, name="part.inp"):
    (path := folder / name).parent.mkdir(exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path
