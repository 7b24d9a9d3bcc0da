"""Finding and loading the problem that a command line names.

That is the name of a shipped problem, a Python file that defines `problem(comm, mesh_size=...)`, or a solver's input
deck (.inp), which `decks` loads. Nothing here imports Firedrake, so that `formopt list` is quick.
"""

import ast
import codecs
import importlib.util
import inspect
import linecache
import re
import sys
import types
from collections.abc import Callable
from pathlib import Path

from ..errors import InputError, suggestion

PACKAGE = Path(__file__).resolve().parent.parent
# A wheel has the problems inside the package, a checkout beside it.
SHIPPED = next(folder for folder in (PACKAGE / "problems", PACKAGE.parent / "problems") if folder.is_dir())
# Byte-order marks and their encodings. UTF-32 comes first, since one of its marks begins with one of UTF-16.
_WIDE_ENCODINGS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# Matches a comment, a string literal, or a no-break space outside of both.
_TEXT_OR_NO_BREAK_SPACE = re.compile(r"""#[^\n]*|(["'])(\1\1)?(?:\\.|[^\\])*?\1(?(2)\1\1)|\xa0""", re.DOTALL)


def _problems_in(folder: Path) -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder.glob("[a-z]*.py"), key=lambda path: path.stem)}


def collections() -> dict[str, dict[str, Path]]:
    """The files of the shipped problems, by the heading in `formopt list` and then by name."""
    return {"The paper's cases": _problems_in(SHIPPED), "Other examples": _problems_in(SHIPPED / "examples")}


def shipped() -> dict[str, Path]:
    """The files of all shipped problems, by name."""
    return {name: path for collection in collections().values() for name, path in collection.items()}


def summary(path: Path) -> str:
    """The first line of a problem file's docstring, read without running the file."""
    return (ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))) or "").partition("\n")[0]


def is_deck(path: Path) -> bool:
    return path.suffix.lower() == ".inp"


def locate(name: str) -> Path:
    """The path of a shipped problem, a problem file or a deck. If there is none, InputError suggests a similar name."""
    if name in shipped():
        return shipped()[name]
    if Path(name).suffix.lower() != ".py" and not is_deck(Path(name)):
        raise InputError(
            f"there is no problem named {name!r}.{suggestion(name, shipped())} "
            "`formopt list` shows them all; a problem file's name ends in .py, and a deck's in .inp."
        )
    if not Path(name).is_file():
        alike = Path(name).parent.glob(f"*{Path(name).suffix.lower()}")
        raise InputError(f"there is no file {name}.{suggestion(name, map(str, alike))}")
    return Path(name) if is_deck(Path(name)) else Path(name).resolve()


def source_of(path: Path) -> str:
    """Read a problem file's text as Python would decode it, or else as an editor on Windows may have saved it."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        for marks, encoding in _WIDE_ENCODINGS:
            if content.startswith(marks):
                return content.decode(encoding).replace("\r\n", "\n")
        return importlib.util.decode_source(content)
    except (UnicodeDecodeError, SyntaxError):
        pass
    # The code page is unknown, which does not matter in comments and docstrings.
    text = content.removeprefix(codecs.BOM_UTF8).decode("latin-1").rstrip("\x1a")
    if "\0" in text:
        return text
    tree = ast.parse(text, str(path))
    prose = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and node not in prose and not str(node.value).isascii():
            raise InputError(f"line {node.lineno} of {path.name} has text that is not UTF-8; save the file as UTF-8")
    return text


def load(path: Path) -> Callable[..., object]:
    """Run a problem file, and return its function `problem`. As in a script, the modules beside it can be imported."""
    source = source_of(path).rstrip("\x1a")  # the end mark of DOS
    # Code from a web page has no-break spaces, which mean something only in strings.
    source = _TEXT_OR_NO_BREAK_SPACE.sub(lambda match: " " if match[0] == "\xa0" else match[0], source)
    if "\0" in source:
        raise InputError(
            f"{path.name} has null bytes, as a damaged file or UTF-16 without its mark does; save it as UTF-8"
        )
    linecache.cache[str(path)] = (len(source), None, source.splitlines(keepends=True), str(path))  # for tracebacks
    module = types.ModuleType("formopt_problem")
    sys.modules["formopt_problem"] = module
    module.__file__ = str(path)
    if SHIPPED not in path.parents:
        sys.path.insert(0, str(path.parent))
    exec(compile(source, str(path), "exec"), vars(module))
    function = getattr(module, "problem", None)
    if not callable(function) or not inspect.signature(function).parameters:
        raise InputError(f"{path.name} must define a function problem(comm, mesh_size=...) that returns a fo.Problem")
    return function
