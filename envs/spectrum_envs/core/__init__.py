"""What every market shares: arguments, compiled drivers, the Gymnasium faces and the agent interface."""
