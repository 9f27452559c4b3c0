"""A Griffe extension that turns the habits of our docstrings into Markdown."""

import re

import griffe


class Docstrings(griffe.Extension):
    """Fences the examples, and keeps together the arguments that share a description."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            text = re.sub(
                r"(?m)^( *)>>> .*(\n.+)*", r"\1```pycon\n\g<0>\n\1```", obj.docstring.value
            )
            obj.docstring.value = re.sub(
                r"(?m)^    \w+(, \w+)+:", lambda names: names[0].replace(", ", ",\u00a0"), text
            )
