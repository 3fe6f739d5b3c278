"""Tables written in the format that their file's name says."""

import gzip
import re
from pathlib import Path
from typing import Any

import pandas as pd

from pyspatial.errors import InputError
from pyspatial.io.files import optional_module, replacing
from pyspatial.io.tables import as_csv

_VECTOR_DRIVERS = {".geojson": "GeoJSON", ".gpkg": "GPKG"}
_LIBRARIES = {".xlsx": "openpyxl", ".parquet": "pyarrow"} | dict.fromkeys(
    _VECTOR_DRIVERS, "geopandas"
)
_NOT_WRITTEN = re.compile(
    r"\.(xls|ods|json|shp|fgb|kml|dta|sav|rds|rda|rdata|feather|arrow|nc|h5|tiff?|png|jpe?g|svg|pdf"
    r"|html?|xml|zip|bz2|xz|pkl|npy)"
)
_MOST_SHEET_ROWS = 2**20 - 1


def needs_shapes(path: Path) -> bool:
    return path.suffix.lower() in _VECTOR_DRIVERS


def require_writable_format(path: Path) -> None:
    """So that a long computation is not lost to a name."""
    suffix = path.suffix.lower()
    inner = Path(path.stem).suffix.lower() if suffix == ".gz" else ""
    if _NOT_WRITTEN.fullmatch(inner or suffix) or inner in _LIBRARIES:
        raise InputError(
            f"{path} names a format that is not written. Use .csv, .tsv, .csv.gz, "
            f"{', '.join(_LIBRARIES)}."
        )
    if suffix in _LIBRARIES:
        optional_module(_LIBRARIES[suffix], path)


def write_table(table: pd.DataFrame, path: Path, index: bool = True) -> None:
    """Any name that promises no other format gets CSV."""
    require_writable_format(path)
    table = table.reset_index(allow_duplicates=True, drop=not index)
    suffix = path.suffix.lower()
    with replacing(path) as draft:
        if suffix == ".xlsx":
            _write_workbook(_periods_as_text(table), draft)
        elif suffix == ".parquet":
            _periods_as_text(table).to_parquet(draft, index=False)
        elif suffix in _VECTOR_DRIVERS:
            _write_shapes(_periods_as_text(table), draft, path)
        else:
            delimiter = "\t" if path.name.lower().removesuffix(".gz").endswith(".tsv") else ","
            text = as_csv(table, False, delimiter).encode()
            draft.write_bytes(gzip.compress(text) if suffix == ".gz" else text)


def _periods_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Only pandas knows its periods."""
    return table.astype({x: str for x in table if isinstance(table[x].dtype, pd.PeriodDtype)})


def _write_workbook(table: pd.DataFrame, draft: Path) -> None:
    if len(table) > _MOST_SHEET_ROWS:
        raise InputError(f"A sheet holds {_MOST_SHEET_ROWS:,} rows. Write .csv or .parquet.")
    zoned = pd.DataFrame(table).select_dtypes("datetimetz").columns
    with pd.ExcelWriter(draft, engine="openpyxl") as writer:
        pd.DataFrame(table).astype(dict.fromkeys(zoned, str)).to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if isinstance(cell.value, str):
                    cell.data_type = "s"  # never a formula


def _write_shapes(table: Any, draft: Path, path: Path) -> None:
    driver = _VECTOR_DRIVERS[path.suffix.lower()]
    if driver == "GeoJSON" and table.crs is not None:
        table = table.to_crs("EPSG:4326")  # the only one that GeoJSON allows
    table.to_file(draft, driver=driver, layer=path.stem, index=False)
