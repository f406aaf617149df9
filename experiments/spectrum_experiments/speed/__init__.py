"""The benchmarks behind `spectrum-gym bench`. docs/speed.md gives the method."""
