"""Finding and loading problem files. Nothing here imports Firedrake."""

import ast
import importlib.util
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import InputError, suggestion

PACKAGE = Path(__file__).resolve().parent.parent
# A wheel has the problems inside the package, a checkout beside it.
SHIPPED = next(folder for folder in (PACKAGE / "problems", PACKAGE.parent / "problems") if folder.is_dir())


def shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SHIPPED.glob("[a-z]*.py"), key=lambda path: path.stem)}


def summary(path: Path) -> str:
    return (ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))) or "").partition("\n")[0]


def locate(name: str) -> Path:
    if name in shipped():
        return shipped()[name]
    if Path(name).suffix != ".py":
        raise InputError(
            f"there is no problem named {name!r}.{suggestion(name, shipped())} "
            "`formopt list` shows them all; a problem file's name ends in .py."
        )
    if not Path(name).is_file():
        raise InputError(f"there is no file {name}.{suggestion(name, map(str, Path(name).parent.glob('*.py')))}")
    return Path(name).resolve()


def load(path: Path) -> Callable[..., Any]:
    """The file's function `problem`. As for a script, the modules beside the file can be imported."""
    spec = importlib.util.spec_from_file_location("formopt_problem", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if path.parent != SHIPPED:
        sys.path.insert(0, str(path.parent))
    spec.loader.exec_module(module)
    function = getattr(module, "problem", None)
    if not callable(function) or not inspect.signature(function).parameters:
        raise InputError(f"{path.name} must define a function problem(comm, mesh_size=...) that returns a fo.Problem")
    return function


def default_mesh_size(function: Callable[..., Any]) -> float | None:
    parameter = inspect.signature(function).parameters.get("mesh_size")
    return parameter.default if parameter and isinstance(parameter.default, int | float) else None


def build(function: Callable[..., Any], comm: Any, mesh_size: float | None) -> Any:
    options = {} if mesh_size is None else {"mesh_size": mesh_size}
    try:
        inspect.signature(function).bind(comm, **options)
    except TypeError as error:
        raise InputError(f"cannot call problem(comm{', mesh_size=...' * bool(options)}): {error}") from None
    return function(comm, **options)
