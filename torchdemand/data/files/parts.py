"""A file's cells in parts, so that a large one is never held whole."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from torchdemand.data.files.formats import SAMPLE_BYTES, RawTable, layout_of, read_raw
from torchdemand.data.files.header import with_names
from torchdemand.data.read_options import ReadOptions
from torchdemand.errors import DataError

_LARGE_BYTES, _PART_BYTES, _PART_ROWS = 20_000_000, 8_000_000, 500_000


def read_parts(file: Path, options: ReadOptions, is_wide: bool = False) -> Iterator[RawTable]:
    """As `read_raw`. A workbook, or text in an encoding that must be guessed, is one part."""
    if not file.is_file() or file.stat().st_size < _LARGE_BYTES or is_wide:
        yield read_raw(file, options, is_wide)
        return
    with pa.input_stream(file) as stream:
        sample = stream.read(SAMPLE_BYTES)
    if sample[:4] == b"PAR1":
        for batch in pyarrow.parquet.ParquetFile(file).iter_batches(_PART_ROWS):
            yield RawTable(
                file, with_names(batch.to_pandas(ignore_metadata=True), batch.schema.names)
            )
        return
    try:
        whole_lines = sample[: sample.rfind(b"\n") + 1]
        text = whole_lines.decode(options.encoding or "utf-8-sig")
    except (UnicodeError, LookupError):
        text = ""
    if not text or "\0" in text:
        yield read_raw(file, options)
        return
    separator, names, width, _, skipped = layout_of(text.encode(), options.header)
    numbers = list(map(str, range(width)))
    try:
        for batch in pyarrow.csv.open_csv(
            pa.input_stream(file),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=_PART_BYTES,
                skip_rows=skipped,
                column_names=numbers,
                encoding=options.encoding or "utf8",
            ),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(numbers, pa.large_string())),
        ):
            cells = batch.to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow"))
            yield RawTable(file, with_names(cells, [*names, *[""] * width][:width]), separator)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DataError(f"Cannot read {file.name!r} as a table: {error}") from error
