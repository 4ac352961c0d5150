"""The engines: each holds a sketch's counts, and makes every operation on them atomic."""
