"""For maintainers: the commands behind `make publish`, `make speed` and `make tables`. Nothing here is public."""
