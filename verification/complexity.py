"""The tuned numbers and the branches in `optimizers/`, compared with those of release 0.2.0.

Usage: python verification/complexity.py

A tuned number is a numeric literal other than 0, 1 and 2. A branch is an `if`, a conditional expression, a loop, a
comprehension, an `except`, or a chain of `and` or `or`. The paper's method is left out, and so is the code that only
the moving mesh uses.
"""

import ast
import subprocess
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

ROOT = Path(__file__).resolve().parent.parent
FOLDER = "firedrake_formopt/optimizers"
RELEASE = "323ea96"
BRANCHES = (ast.If, ast.IfExp, ast.For, ast.While, ast.comprehension, ast.ExceptHandler, ast.BoolOp)
SHARED_CONTROLS = ("levelset", "filters")  # the modules in controls/ that the level-set method uses
MESH_ONLY = ("sparse", "subproblem", "penalties", "quasi_newton", "pointwise")  # in sqp/


def is_counted(path: PurePosixPath) -> bool:
    """Whether the file is counted. The folder "ppl" has the paper's method, and "moving" the moving mesh."""
    folder = path.parent.name
    if folder == "controls":
        return path.stem in SHARED_CONTROLS
    return folder not in ("ppl", "moving") and not (folder == "sqp" and path.stem in MESH_ONLY)


def git(*words: str) -> str:
    return subprocess.run(["git", *words], cwd=ROOT, check=True, capture_output=True, text=True).stdout


def row(label: str, texts: Iterable[str]) -> None:
    nodes = [node for text in texts for node in ast.walk(ast.parse(text))]
    literals = [node.value for node in nodes if isinstance(node, ast.Constant) and type(node.value) in (int, float)]
    numbers = sum(value not in (0, 1, 2) for value in literals)
    print(f"| {label} | {numbers} | {sum(isinstance(node, BRANCHES) for node in nodes)} |")


if __name__ == "__main__":
    released = git("ls-tree", "-r", "--name-only", RELEASE, FOLDER).split()
    print("| | tuned numbers | branches |\n|---|---|---|")
    row("release 0.2.0", (git("show", f"{RELEASE}:{name}") for name in released if is_counted(PurePosixPath(name))))
    row("now", (path.read_text() for path in (ROOT / FOLDER).rglob("*.py") if is_counted(PurePosixPath(path))))
