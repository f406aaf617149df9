"""The papers on equal terms: estimate the paper's model from counted steps, then run its algorithm on that."""
