"""What every market's baselines share."""
