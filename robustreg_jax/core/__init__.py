"""The records that flow through a solve: the data, the problem and the solution."""
