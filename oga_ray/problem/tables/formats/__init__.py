"""The readers of the file formats: text, workbooks and Parquet."""
