"""How the code meets the machine: compiling and its cache, sharding, batching and threads."""

from .entry_point import Compiled, EntryPoint, in_trace, sent
