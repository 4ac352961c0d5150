"""Long runs: benchmarks, and the checks that back the claims in docs/. Run them with `-m`."""
