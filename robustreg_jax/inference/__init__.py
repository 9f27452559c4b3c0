"""How sure an estimate is: standard errors, the bootstrap and stability selection."""

from .infer import infer
from .resampling import Bootstrap, bootstrap
from .result import Inference, JointTest
from .stability import StabilitySelection, stability_selection
