"""Speed and accuracy beside other libraries. docs/benchmarks.md has the method and results."""
