"""How sure an estimate is: standard errors, the bootstrap and stability selection."""

from .infer import infer
from .resampling import Bootstrap, StabilitySelection, bootstrap, stability_selection
from .result import Inference, JointTest
