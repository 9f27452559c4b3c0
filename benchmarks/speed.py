"""Time the library beside its peers, and write the tables of docs/speed.md.

    python benchmarks/speed.py [PART ...]

The parts are fits, peers, ranks, batches, growth, large, rows, sparse, sensing and loops.
Run it with nothing else running. A peer that is not installed is reported as not measured. To
renew only some of the peers' rows, set ONLY to a pattern for their names.
"""

import os
import re
import sys
from pathlib import Path

import beside_peers
import jax
from batches import HEADER, PARTS
from batches import rows as batch_rows
from cases import GROUPS
from families import growth, loops
from fits import fits, large
from many_rows import rows, sparse
from price_of_ranks import ranks
from sensing import sensing
from timing import in_fresh_process, machine, table

PAGE = Path(__file__).parents[1] / "docs" / "speed.md"


def write(name: str, block: str) -> None:
    """Replace what stands between the page's two marks of this name."""
    print(block, end="\n\n", flush=True)
    mark = f"<!-- {name} -->"
    page, count = re.subn(
        f"{mark}.*{mark}", lambda _: f"{mark}\n\n{block}\n\n{mark}", PAGE.read_text(), flags=re.S
    )
    assert count == 1
    PAGE.write_text(page)


def _rows_of(mark: str, group: str) -> list[list[str]]:
    """Those that the page has for a group."""
    block = PAGE.read_text().split(f"<!-- {mark} -->")[1]
    rows = re.search(rf"^\| (\*\*)?{re.escape(group)}\b.*\n(?(1)(\| [^*].*\n)*)", block, re.M)
    return (
        [[cell.strip() for cell in line.split("|")[1:-1]] for line in rows[0].splitlines()]
        if rows
        else []
    )


def peers() -> str:
    """With ONLY set to a pattern, the other groups keep their rows."""
    summary, details = [], []
    for number, group in enumerate(GROUPS):
        if re.search(os.environ.get("ONLY", ""), group.name):
            results = [beside_peers.measure(number, k) for k in range(len(group.cases))]
            summary += beside_peers.summary(group, results)
            details += beside_peers.details(group, results)
            print(table(beside_peers.DETAILS, details[-len(results) - 1 :]), flush=True)
        else:
            summary += _rows_of("summary", group.name)
            details += _rows_of("peers", group.name)
    write("summary", f"{machine()}.\n\n{table(beside_peers.SUMMARY, summary)}")
    return table(beside_peers.DETAILS, details)


def batches() -> str:
    on_cpu = [row for name in PARTS for row in in_fresh_process(batch_rows, name, double=False)]
    switched = in_fresh_process(batch_rows, "families", double=False, as_accelerator=True)
    return table(
        HEADER, on_cpu + [[f"As on an accelerator: {work}", *rest] for work, *rest in switched]
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    functions = fits, peers, ranks, batches, growth, large, rows, sparse, sensing, loops
    parts = {part.__name__: part for part in functions}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"there is no part {unknown.pop()!r}: choose from {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        write(name, parts[name]())
