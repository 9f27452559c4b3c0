"""How sure an estimate is: standard errors, the bootstrap and stability selection."""

from .bootstrap import Bootstrap, bootstrap
from .infer import infer
from .result import Inference
from .stability import StabilitySelection, stability_selection
