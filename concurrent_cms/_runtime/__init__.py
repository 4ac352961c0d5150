"""Background threads, and their handling at a fork and at exit."""
