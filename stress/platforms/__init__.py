"""Other processors, C libraries and systems."""
