"""How the code meets the machine: compiling and its cache, sharding, batching and threads."""

from .programs import Compiled, StoredProgram, in_trace, sent
