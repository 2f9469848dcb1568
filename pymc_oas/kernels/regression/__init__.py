"""Linear regressions as components."""
