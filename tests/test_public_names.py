"""Programs rely on everything in `public_names.txt`. No name or argument may leave it.

Running this file prints the current lines.
"""

import dataclasses
import enum
import inspect
from pathlib import Path

import robustreg_jax as rr
from robustreg_jax.summaries import Described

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
    if not issubclass(kind, Described) and kind.__module__ != rr.sklearn.__name__:
        return []
    own = (
        {field.name: None for field in dataclasses.fields(kind)}
        if issubclass(kind, Described)
        else {}
    )
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("robustreg_jax"):
            own |= vars(base)
    names = sorted(name for name in own if name[0] != "_" and not name.endswith("_request"))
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
            made_by_us = kind and issubclass(value, Described | tuple | enum.Enum | Warning)
            yield full if made_by_us else f"{full}{parameters(value.__init__ if kind else value)}"
            yield from (f"{full}.{member}" for member in (members(value) if kind else ()))


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert list(lines()) == Path(__file__).with_name("public_names.txt").read_text().splitlines()


if __name__ == "__main__":
    print(*lines(), sep="\n")
