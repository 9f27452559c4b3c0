"""The code in the README, the manual, the notebooks and the demo runs, in JAX's default float32."""

import doctest
import inspect
import itertools
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path
from typing import ClassVar

import equinox as eqx
import jax
import matplotlib
import numpy as np
import pytest
from oracles import concrete_terms

import robustreg_jax as rr
from robustreg_jax.call import pick_solver
from robustreg_jax.data.design import Dense, Identity
from robustreg_jax.solvers import Solver
from robustreg_jax.terms import Term

matplotlib.use("Agg")
ROOT = Path(__file__).parents[2]


def code_of(path):
    if path.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)
    cells = json.loads(path.read_text())["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("notebooks/*.ipynb")]


@pytest.mark.quick_cases("README.md", "start.md")
@pytest.mark.parametrize("path", list(filter(code_of, PAGES)), ids=lambda path: path.name)
def test_page(path, monkeypatch, capsys):
    """Each page asserts its own claims, and a solve that does not converge is an error here."""
    monkeypatch.setenv("ROBUSTREG_SMALL", "1")
    source = "\n".join(code_of(path))
    assert "assert " in source
    # Optax's Adam raises a float to an integer power, which strict promotion refuses.
    promotion = "standard" if "optimizer.update" in source else "strict"
    with jax.enable_x64(False), jax.numpy_dtype_promotion(promotion):
        exec(compile(source, path.name, "exec"), {})
    # A page that shows what it prints shows all of it. The solver's own figures vary by machine.
    if shown := "".join(re.findall(r"```\n\n```text\n(.*?)```", path.read_text(), re.DOTALL)):
        shown, printed = (
            re.split(
                r"(-?\d+\.?\d*(?:e[-+]\d+)?)",
                " ".join(re.sub(r"(?mi)^.*converged.*", "", text).split()),
            )
            for text in (shown, capsys.readouterr().out)
        )
        assert shown[::2] == printed[::2]
        np.testing.assert_allclose(np.float64(shown[1::2]), np.float64(printed[1::2]), rtol=0.05)


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)[`(]", (ROOT / "docs" / "api.md").read_text()))
    for module in rr, rr.prox, rr.datasets, rr.plot, rr.sklearn:
        assert set(module.__all__) <= listed


def test_links_lead_somewhere():
    for page in (page for page in PAGES if page.suffix == ".md"):
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / (file or page.name)
            assert target.exists(), f"{page.name}: {file}"
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else []
            anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert not anchor or anchor in anchors, f"{page.name}: {file}#{anchor}"


def test_the_demo_finds_the_typos(capsys):
    with jax.enable_x64(False):
        runpy.run_path(str(ROOT / "examples" / "diabetes.py"), run_name="__main__")
    text = capsys.readouterr().out
    assert "in 13 responses" in text and "flagged: 13, of which typos: 13" in text
    ours, lasso = map(float, re.findall(r"error: ([\d.]+) \(LassoCV: ([\d.]+)", text)[1])
    assert ours < 0.7 * lasso


def test_import_needs_no_extra_starts_no_backend_and_changes_no_setting():
    script = (
        "import sys; sys.modules.update(sklearn=None, matplotlib=None, tqdm=None);"
        "import jax; before = dict(jax.config.values); import robustreg_jax as rr; rr.SCAD(0.1);"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    # Starting a backend would fail, since there is none of this name.
    environment = {"JAX_PLATFORMS": "none"}
    assert subprocess.run([sys.executable, "-c", script], env=environment).returncode == 0


PUBLIC = {
    f"{module.__name__}.{name}".partition(".")[2]: getattr(module, name)
    for module in (rr, rr.prox, rr.datasets, rr.plot, rr.sklearn)
    for name in module.__all__
    if callable(getattr(module, name))
}


def test_every_docstring_names_the_arguments_and_the_result():
    for name, value in PUBLIC.items():
        text, function = value.__doc__, inspect.isfunction(value)
        assert len(text.split()) >= 25 and ("Returns:" in text or not function), name
        if (function or issubclass(value, Term)) and not re.search(r"(as in|those of) `", text):
            arguments = inspect.signature(value if function else value.__init__).parameters
            named = set(re.findall(r"\w+", text)) | {"self", "_key"}
            assert set(arguments) <= named, name


@pytest.mark.quick_cases("lambda_max", "solve", "prox.*", "sklearn.*")
@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in PUBLIC[name].__doc__])
def test_docstring_example(name):
    known = {"rr": rr, "np": np, "jax": jax, "jnp": jax.numpy, "eqx": eqx, "ClassVar": ClassVar}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, known, name, None, 0)
    with jax.enable_x64(False):
        assert doctest.DocTestRunner().run(example).failed == 0


def test_the_table_of_combinations_is_what_the_solvers_take():
    def names(cell):
        return re.findall(r"`(\w+)`", cell)

    def takes(solver, X, loss, penalty):
        try:
            return type(pick_solver(solver, X, loss, penalty)).__name__
        except ValueError:
            return None

    lines = (ROOT / "docs/combinations.md").read_text().splitlines()
    rows = [line.split("|")[1:-1] for line in lines if line.startswith("| ") and "---" not in line]
    (_, *heads), *cells = (row for row in rows if len(row) > 2)
    kinds = {row[0]: names(row[1]) for row in rows if len(row) == 2}
    arguments = {"Grouped": (rr.L1(), [0, 0]), "L1Ball": (1,), "Distance": (rr.NonNegative(), 1)}
    solvers = [
        kind() for kind in PUBLIC.values() if inspect.isclass(kind) and issubclass(kind, Solver)
    ]
    for losses, *row in cells:
        for head, cell in zip(heads, row, strict=True):
            X = Identity(2) if "None" in head else Dense(np.eye(2))
            for loss, name in itertools.product(names(losses), kinds[head.partition("with")[0]]):
                pair = X, PUBLIC[loss](), PUBLIC[name](*arguments.get(name, ()))
                assert {takes(solver, *pair) for solver in solvers} - {None} == set(names(cell)), (
                    pair
                )
                assert takes(None, *pair) == next(iter(names(cell)), None)
    assert concrete_terms() == {name for row in cells for name in names(row[0])}.union(
        *kinds.values()
    )
