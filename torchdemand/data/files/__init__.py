"""From the bytes of a CSV, Excel or Parquet file to a frame with named and typed columns."""
