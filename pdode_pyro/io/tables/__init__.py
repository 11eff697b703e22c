"""Any table, from text, a workbook, Parquet or XML: its header, its cells, and errors that name the line."""
