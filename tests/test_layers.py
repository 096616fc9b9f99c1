"""Imports point down the layers, and nothing asks a problem for its class."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import phaselift_cli

ROOT = Path(phaselift_cli.__file__).parent
LAYERS = ["version", "errors", "text", "core", "models", "engines", "problems", "solvers", "trust"]
LAYERS += ["reconstruction", "instruments", "io", "report", "workflows", "api", "cli"]
LAYERS += ["__init__", "__main__"]
TREES = {path.relative_to(ROOT): ast.parse(path.read_bytes()) for path in ROOT.rglob("*.py")}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{each.name}".split(".") for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name.split(".") for each in node.names)


def test_no_module_imports_from_a_layer_above_its_own():
    upward = [
        f"{path} imports {'.'.join(name)}"
        for path, tree in TREES.items()
        for name in imported(tree)
        if name[0] == ROOT.name
        if LAYERS.index(name[1]) > LAYERS.index(path.parts[0].removesuffix(".py"))
    ]
    assert not upward


def test_no_imports_go_in_a_circle():
    """Also not those inside functions, or under TYPE_CHECKING."""
    modules = {
        tuple(part for part in path.with_suffix("").parts if part != "__init__"): tree
        for path, tree in TREES.items()
    }
    graph = {
        module: {
            next(own for own in (tuple(name[1:]), tuple(name[1:-1])) if own in modules)
            for name in imported(tree)
            if name[0] == ROOT.name
        }
        for module, tree in modules.items()
    }
    assert len([*TopologicalSorter(graph).static_order()]) == len(TREES)


def test_nothing_forks_on_the_class_of_a_problem_or_an_instrument():
    forks = [
        f"{path}:{node.lineno}"
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
        if ast.unparse(node.args[0]).endswith(("problem", "instrument", "measurement"))
    ]
    assert not forks
