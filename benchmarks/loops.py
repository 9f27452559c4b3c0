"""Count the iterations of every loop in a solve, as an accelerator would run it.

There they run one after another, and so bound the time from below whatever the size.
"""

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax import lax

from robustreg_jax.linalg import devices


def _name(body: Callable[..., Any]) -> str:
    """The function that a loop's body was defined in."""
    if body.__module__ == devices.__name__:  # It wraps the body.
        body = body.__closure__[0].cell_contents
    owner = getattr(body, "__qualname__", "").partition(".<locals>")[0]
    return f"{body.__module__.removeprefix('robustreg_jax.')}.{owner}"


@contextlib.contextmanager
def counting(on_cpu: bool = False) -> Iterator[collections.Counter[str]]:
    """The iterations by loop, of whatever is called within."""
    counts = collections.Counter[str]()

    def counted(loop: Callable[..., Any], position: int) -> Callable[..., Any]:
        def run(*arguments: Any, **options: Any) -> Any:
            body = arguments[position]

            def step(*state: Any) -> Any:
                jax.debug.callback(lambda: counts.update([_name(body)]))
                return body(*state)

            return loop(*arguments[:position], step, *arguments[position + 1 :], **options)

        return run

    def by_platform(*arguments: Any, default: Callable[..., Any], **others: Any) -> Any:
        return (others["cpu"] if on_cpu else default)(*arguments)

    bodies = {"while_loop": 1, "fori_loop": 2, "scan": 0, "map": 0}
    loops = {name: counted(getattr(lax, name), at) for name, at in bodies.items()}
    jax.clear_caches()
    with mock.patch.multiple(lax, platform_dependent=by_platform, **loops):
        yield counts
        jax.effects_barrier()
    jax.clear_caches()
