"""Programs rely on everything in `public_names.txt`. It may gain lines and keywords, and lose none.

Running this file prints the current lines.
"""

import ast
import dataclasses
import enum
import inspect
from pathlib import Path

import pytest

import robustreg_jax as rr
from robustreg_jax.results.base import Result

MODULES = rr, rr.prox, rr.datasets, rr.plot, rr.sklearn


def parameters(function):
    signature = inspect.signature(function)
    plain = [
        p.replace(annotation=p.empty)
        for p in signature.parameters.values()
        if p.name != "self" and p.name[0] != "_"
    ]
    return inspect.Signature(plain)


def members(kind):
    """What a result or an estimator offers. The methods of terms are for the solvers."""
    if issubclass(kind, enum.Enum):
        return [f"{member.name} = {member.value}" for member in kind]
    if issubclass(kind, tuple):
        return [f"_fields = {kind._fields}"]
    if not issubclass(kind, Result) and not kind.__module__.startswith(rr.sklearn.__name__):
        return []
    defined = (
        {field.name: None for field in dataclasses.fields(kind)} if issubclass(kind, Result) else {}
    )
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("robustreg_jax"):
            defined |= vars(base)
    names = sorted(name for name in defined if name[0] != "_" and not name.endswith("_request"))
    methods = {name for name in names if callable(getattr(kind, name, None))}
    return [
        name + (str(parameters(getattr(kind, name))) if name in methods else "") for name in names
    ]


def lines():
    for module in MODULES:
        for name in sorted(module.__all__):
            value, full = getattr(module, name), f"{module.__name__}.{name}".partition(".")[2]
            if inspect.ismodule(value):
                continue
            kind = inspect.isclass(value)
            made_by_us = kind and issubclass(value, Result | tuple | enum.Enum | Warning)
            yield full if made_by_us else f"{full}{parameters(value.__init__ if kind else value)}"
            yield from (f"{full}.{member}" for member in (members(value) if kind else ()))


def arguments(line):
    """Those that may be given by position, and all by their names, each with its default."""
    parsed = ast.parse(f"def f({line.partition('(')[2]}: ...").body[0].args
    defaults = (
        [None] * (len(parsed.args) - len(parsed.defaults)) + parsed.defaults + parsed.kw_defaults
    )
    named = zip(parsed.args + parsed.kwonlyargs, defaults, strict=True)
    rest = {"**": ""} if parsed.kwarg else {}
    return [a.arg for a in parsed.args], {a.arg: d and ast.unparse(d) for a, d in named} | rest


def still_works(old, new):
    """Whether every use that the line `old` allows means the same under `new`."""
    if old == new or "(" not in old or "(" not in new or " = " in old:
        return old == new
    (before, given), (now, known) = arguments(old), arguments(new)
    kept = all(name in known and default in (None, known[name]) for name, default in given.items())
    optional = all(known[name] is not None for name in known.keys() - given.keys())
    return now[: len(before)] == before and kept and optional


def test_no_public_name_or_argument_is_lost():
    today = {line.partition("(")[0]: line for line in lines()}
    pinned = Path(__file__).with_name("public_names.txt").read_text().splitlines()
    assert [
        old for old in pinned if not still_works(old, today.get(old.partition("(")[0], ""))
    ] == []


@pytest.mark.parametrize(
    ("new", "works"),
    [
        ("f(X, y=1, *, tol=None, offset=None)", True),
        ("f(X, y=1, z=2, *, tol=None)", True),
        ("f(X=0, y=1, tol=None)", True),
        ("f(X, y=1)", False),
        ("f(X, y=2, *, tol=None)", False),
        ("f(X, z=2, y=1, *, tol=None)", False),
        ("f(X, *, y=1, tol=None)", False),
        ("f(X, y=1, *, tol=None, offset)", False),
        ("", False),
    ],
)
def test_additions_pass_and_other_changes_do_not(new, works):
    assert still_works("f(X, y=1, *, tol=None)", new) == works


if __name__ == "__main__":
    print(*lines(), sep="\n")
