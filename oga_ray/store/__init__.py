"""The results folder: its Parquet files and its progress notes. Needs neither torch nor Ray."""
