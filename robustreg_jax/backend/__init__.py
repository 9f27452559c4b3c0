"""Compile programs, keep them in memory and on disk, and launch them."""

from .entry_point import Compiled, EntryPoint, in_trace, sent
