"""MkDocs hooks for the pages that are made from other files.

Those are the README, the notebooks with their stored outputs, and the reference of public names.
"""

import json
import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
PACKAGE = "robustreg_jax"


def _output(output: dict) -> str:
    if "text" in output:
        return f"```text\n{''.join(output['text'])}```"
    return f"![A plot](data:image/png;base64,{output['data']['image/png']})"


def _notebook(path: Path) -> str:
    blocks = []
    for cell in json.loads(path.read_text())["cells"]:
        source = "".join(cell["source"])
        blocks.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        blocks += map(_output, cell.get("outputs", []))
    return "\n\n".join(blocks)


def _entry(member: griffe.Object | griffe.Alias, level: int) -> str:
    """A result shows its fields and methods. Those of other classes are private."""
    ancestors = {member.name, *(base.name for base in member.mro())} if member.is_class else set()
    hidden = "Term" in ancestors or not member.is_class
    options = f"heading_level: {level}" + ", members: false" * hidden
    return f"::: {member.path}\n    options: {{{options}}}"


def _public(module: griffe.Module) -> list:
    return [module[str(name)] for name in module.exports or []]


def _reference() -> dict[str, list[str]]:
    package = griffe.load(PACKAGE, search_paths=[ROOT])
    members, modules = _public(package), []
    for name in "prox", "datasets", "plot", "sklearn":
        modules += [f"## rr.{name}", *(_entry(member, 3) for member in _public(package[name]))]
    return {
        "functions": [_entry(member, 2) for member in members if member.is_function],
        "classes": [_entry(member, 2) for member in members if member.is_class],
        "modules": modules,
    }


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {"index.md": (ROOT / "README.md").read_text().replace("](docs/", "](")}
    pages |= {
        f"notebooks/{path.stem}.md": _notebook(path) for path in ROOT.glob("notebooks/*.ipynb")
    }
    for name, entries in _reference().items():
        pages[f"reference/{name}.md"] = "\n\n".join([f"# {name.title()}", *entries])
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = markdown.replace("](../docs/", "](../")
    return re.sub(r"\]\((?:\.\./)?(notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)
