"""The system layer for Windows 10 and later."""
