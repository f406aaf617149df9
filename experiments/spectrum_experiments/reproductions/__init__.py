"""The papers' numerical results, recomputed. One module a paper, each with `PAPER` and `reproduce`."""
