"""The parts of `sweep`: who plays, the jobs that this takes, and the rows that they give."""
