"""Run an R package on the same data. It has to be installed by hand, with jsonlite."""

import functools
import json
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

_FRAME = """
suppressPackageStartupMessages(library({package}))
{inputs}
timed <- function(call, repeats = 3) {{
  wall <- cpu <- c()
  while (length(wall) < repeats && sum(wall) < 10) {{
    spent <- system.time(value <- call())
    wall <- c(wall, spent[["elapsed"]])
    cpu <- c(cpu, sum(spent[-3], na.rm = TRUE))
  }}
  peak <- gsub("[^0-9]", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))
  list(cost = c(median(wall), median(cpu), as.numeric(peak) / 1e3), value = value)
}}
result <- local({{ {code} }})
jsonlite::write_json(result, "result.json", digits = NA, auto_unbox = TRUE)
"""


@functools.cache
def has_r_package(package: str) -> bool:
    """Whether R can load it."""
    command = ["Rscript", "-e", f"library({package}); library(jsonlite)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def run_r(package: str, code: str, **arrays: Any) -> dict[str, np.ndarray]:
    """The named list that `code` ends with. It sees the arrays, and `timed(function() ...)`."""
    with tempfile.TemporaryDirectory() as name:
        folder, inputs = Path(name), []
        for key, given in arrays.items():
            array = np.asarray(given, float)
            array.T.tofile(folder / key)
            inputs.append(f'{key} <- readBin("{key}", "double", {array.size})')
            inputs += [f"dim({key}) <- c{array.shape}"] * (array.ndim == 2)
        script = _FRAME.format(package=package, inputs="\n".join(inputs), code=code)
        (folder / "run.R").write_text(script)
        done = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{package} failed: {done.stderr}")
        result = json.loads((folder / "result.json").read_text())
    return {key: np.asarray(value) for key, value in result.items()}
