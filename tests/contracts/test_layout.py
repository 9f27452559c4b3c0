"""The package keeps to the layout and the rules in docs/architecture.md."""

import ast
import graphlib
import re
from pathlib import Path

from oracles import concrete_terms

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "robustreg_jax"


def imports():
    """For each file, those of the package that it imports."""

    def file_of(path):
        return next(
            p for p in (path.with_suffix(".py"), path / "__init__.py", None) if not p or p.exists()
        )

    def targets(file):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                yield from (file_of(base / alias.name) or file_of(base) for alias in node.names)

    return {file: set(targets(file)) - {file} for file in PACKAGE.rglob("*.py")}


def test_imports_point_down_the_table():
    table = (ROOT / "docs/architecture.md").read_text().partition("## Layout")[2]
    rows = [re.findall(r"`(\w+)/?`", cell) for cell in re.findall(r"^\| (`.*?) \|", table, re.M)]
    height = {name: -k for k, row in enumerate([["__init__"], *rows]) for name in row}

    def height_of(file):
        return height[file.relative_to(PACKAGE).parts[0].removesuffix(".py")]

    pairs = [(file, other) for file, others in imports().items() for other in others]
    assert len(pairs) > 500
    assert [pair for pair in pairs if height_of(pair[0]) < height_of(pair[1])] == []


def test_no_imports_form_a_circle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_few_modules_stand_at_the_top():
    assert len(list(PACKAGE.glob("*.py"))) <= 9


def test_few_places_ask_for_a_concrete_term():
    """Code asks for a kind of loss or penalty. Each exception has its reason in a comment."""
    concrete = concrete_terms()
    places = [
        (file.read_text().splitlines(), node.lineno)
        for file in PACKAGE.rglob("*.py")
        if file.parent.name not in ("losses", "penalties")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) == "isinstance"
        and concrete & set(re.findall(r"\w+", ast.unparse(node.args[1])))
    ]
    assert 0 < len(places) <= 10
    assert all("# " in "".join(lines[at - 3 : at]) for lines, at in places)


def test_no_test_file_imports_another():
    files = list((ROOT / "tests").rglob("test_*.py"))
    assert len(files) > 40
    assert [
        f for f in files if re.search(r"^(from|import) (tests\S*)?test_", f.read_text(), re.M)
    ] == []
