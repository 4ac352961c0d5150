"""The library's values and arithmetic. Nothing here has a lock, a file or a window's clock."""
