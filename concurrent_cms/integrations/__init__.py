"""Modules that fit a sketch into other software. Each is imported on its own."""
