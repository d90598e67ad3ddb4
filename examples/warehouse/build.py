"""Builds one model with DuckDB: build.py MODEL.sql TARGET.parquet [FOLDER OF A MODEL THAT IT READS]..."""

import sys
from pathlib import Path

import duckdb

model, target, *folders = sys.argv[1:]
with duckdb.connect() as database:
    for table in (each for folder in folders for each in Path(folder).glob("*.parquet")):
        database.read_parquet(str(table)).create_view(table.stem)
    database.sql(Path(model).read_text(encoding="utf-8")).write_parquet(target)
