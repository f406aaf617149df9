"""Users' CSV files and workbooks. `files` and `cell_rows` have the three kinds; docs/load-files.md has the format."""
