"""Open what earlier releases stored: their pickles, and their Equinox leaf files."""

from .leaves import load_leaves
from .old_modules import register_old_modules
