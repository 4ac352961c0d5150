"""The system layer for Linux, macOS and the BSDs."""
