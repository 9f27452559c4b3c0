"""Run notebooks and store their text and plots in them, for the manual to show.

python docs/tools/run_notebooks.py notebooks/tour.ipynb ...
"""

import base64
import contextlib
import io
import json
import sys
from pathlib import Path

import matplotlib.pyplot as plt


def _outputs(source: str, names: dict) -> list[dict]:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(source, names)
    lines = printed.getvalue().splitlines(keepends=True)
    outputs = [{"output_type": "stream", "name": "stdout", "text": lines}] if lines else []
    for number in plt.get_fignums():
        plt.figure(number).savefig(image := io.BytesIO(), dpi=70, bbox_inches="tight")
        data = {"image/png": base64.b64encode(image.getvalue()).decode()}
        outputs.append({"output_type": "display_data", "data": data, "metadata": {}})
    plt.close("all")
    return outputs


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for path in map(Path, sys.argv[1:]):
        notebook, names = json.loads(path.read_text()), {}
        for cell in notebook["cells"]:
            if cell["cell_type"] == "code":
                cell["outputs"] = _outputs("".join(cell["source"]), names)
        path.write_text(json.dumps(notebook, indent=1, ensure_ascii=False) + "\n")
