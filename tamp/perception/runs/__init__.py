"""The run folder: what it holds, how it is filled, and how it is read. Needs no torch."""
