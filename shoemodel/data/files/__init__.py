"""Reading and writing datasets, prints, tables and grid images."""
