"""Time the library beside its peers, and write the tables and the figure of docs/speed.md.

    python benchmarks/speed.py [peers] [ranks] [batches] [growth] [rows] [loops]

Run it with nothing else running. A peer that is not installed is reported as not measured.
"""

import re
import sys
from pathlib import Path

import beside_peers
import jax
from cases import GROUPS
from families import batches, growth, loops
from many_rows import rows
from price_of_ranks import ranks
from timing import machine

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


def peers() -> str:
    results = []
    for number, group in enumerate(GROUPS):
        results.append([beside_peers.measure(number, k) for k in range(len(group.cases))])
        print(group.name, beside_peers.speed_ups(results[-1]), flush=True)
    beside_peers.figure(results).savefig(PAGE.with_suffix(".png"), dpi=110)
    write("summary", f"{machine()}.\n\n{beside_peers.summary(results)}")
    return beside_peers.details(results)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (peers, ranks, batches, growth, rows, loops)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"there is no part {unknown.pop()!r}: choose from {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        write(name, parts[name]())
