"""Rules of the source that ruff and import-linter cannot state."""

import ast

from support import ROOT


def stored(node):
    targets = (each for each in ast.walk(node) if isinstance(each, ast.Attribute) and isinstance(each.ctx, ast.Store))
    return {target.attr for target in targets if ast.unparse(target.value) == "self"}


def late_attributes(source):
    """Those that a method sets, though neither the class body nor `__init__`, with the methods that it calls, has."""
    classes = {node.name: node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ClassDef)}

    def born(cls):
        methods = {node.name: node for node in cls.body if isinstance(node, ast.FunctionDef)}
        first = [methods[name] for name in ("__init__", "__post_init__") if name in methods]
        called = {node.attr for method in first for node in ast.walk(method) if isinstance(node, ast.Attribute)}
        declared = {
            target.id
            for node in cls.body
            if isinstance(node, ast.Assign | ast.AnnAssign)
            for target in ast.walk(node)
            if isinstance(target, ast.Name) and isinstance(target.ctx, ast.Store)
        }
        inherited = [born(classes[name]) for name in map(ast.unparse, cls.bases) if name in classes.keys() - {cls.name}]
        return declared.union(*map(stored, first), *(stored(methods[n]) for n in called & methods.keys()), *inherited)

    return sorted(f"{name}.{late}" for name, cls in classes.items() for late in stored(cls) - born(cls))


def test_a_late_attribute_is_found():
    source = "class A:\n def __init__(self):\n  self.a = 1\n def f(self):\n  self.a, self.b = 2, 3\n"
    assert late_attributes(source) == ["A.b"]


def test_every_attribute_is_born_in_init():
    # Each file is read after those that hold base classes.
    files = ("formulation/model.py", "optimizers/method.py", "optimizers/stage.py")
    bases = [(ROOT / "firedrake_formopt" / name).read_text() for name in files]
    late = {
        str(path.relative_to(ROOT)): found
        for path in (ROOT / "firedrake_formopt").rglob("*.py")
        if (found := late_attributes("\n".join([*bases, path.read_text()])))
    }
    assert late == {}
