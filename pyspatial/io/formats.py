"""Which format a file has, by its content, and the readers of formats that record their types."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from pyspatial.errors import InputError
from pyspatial.io.files import PathLike, choose_part, optional_module
from pyspatial.io.r_files import read_r_file

TEXT, WORKBOOK = "text", "xlsx"
_JSON = rb"(\xef\xbb\xbf)?\s*"
_SIGNATURES = {
    "Parquet": rb"PAR1\x15",
    "Feather": rb"ARROW1\0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0",
    "R": rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n",
    "GeoPackage": rb"SQLite format 3\0",
    "shapefile": rb"\0\0\x27\x0a",
    "FlatGeobuf": rb"fgb\x03",
    "GeoJSON": _JSON + rb'\{.*"(FeatureCollection|Feature|Topology|features)"',
}
_VECTORS = ("GeoPackage", "shapefile", "FlatGeobuf", "GeoJSON")
_NOT_READ = {
    "an Excel 97 (.xls) or encrypted workbook": rb"\xd0\xcf\x11\xe0",
    "an OpenDocument spreadsheet": rb"PK.{28}mimetypeapplication/vnd.oasis",
    "an SPSS file": rb"\$FL[23]",
    "a SAS file": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*",
    "a netCDF or HDF5 file": rb"\x89HDF|CDF[\x01\x02\x05]",
    "a Matrix Market file": rb"%%MatrixMarket",
    "a PDF file": rb"%PDF",
    "a web page or XML": _JSON + rb"<(?i:!doctype|html|\?xml|table)",
    "JSON, but not GeoJSON": _JSON + rb'(\[\s*)?\{\s*"',
}
_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh[1-9]1AY": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_SNIFFED_BYTES = 4096


def identify(raw: bytes, path: PathLike) -> tuple[str, bytes]:
    """The format's name, and the content with any compression undone."""
    try:
        for signature, decompress in _COMPRESSED.items():
            if re.match(signature, raw):
                raw = decompress(raw)
        start = raw[:_SNIFFED_BYTES]
        for name, signature in _SIGNATURES.items():
            if re.match(signature, start, re.DOTALL):
                return name, raw
        for name, signature in _NOT_READ.items():
            if re.match(signature, start, re.DOTALL):
                raise InputError(f"{path} is {name}, which is not read. Save it as CSV or xlsx.")
        return _in_archive(raw) if raw.startswith(b"PK\x03\x04") else (TEXT, raw)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Copy it again.") from None


def _in_archive(raw: bytes) -> tuple[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        if any(name.lower().endswith(".shp") for name in names):
            return "shapefile", raw
        if len(names) == 1 and names[0].lower().endswith((".csv", ".tsv", ".txt")):
            return TEXT, archive.read(names[0])
    return WORKBOOK, raw


def read_typed(
    kind: str, raw: bytes, path: PathLike, sheet: str | None, encoding: str | None
) -> pd.DataFrame:
    """A file whose columns have types of their own. Shapes give a GeoDataFrame with its CRS."""
    try:
        if kind in _VECTORS:
            return _read_vector(kind, raw, path, sheet, encoding)
        if kind == "R":
            return read_r_file(raw, path, sheet, encoding)
        return _read_stata(raw) if kind == "Stata" else _read_arrow(kind, raw, path)
    except (InputError, Warning, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"Cannot read {path}, which starts as a {kind} file: {error}") from error


def _read_vector(
    kind: str, raw: bytes, path: PathLike, layer: str | None, encoding: str | None
) -> pd.DataFrame:
    geopandas = optional_module("geopandas", path)
    file = Path(path).expanduser().resolve()
    if kind == "GeoJSON":
        return geopandas.read_file(io.BytesIO(raw))
    if file.suffix.lower() == ".shp" and not any(
        file.with_suffix(suffix).exists() for suffix in (".dbf", ".DBF")
    ):
        raise InputError(f"{path} needs its .dbf and .shx files beside it. Copy them too.")
    if file.suffix.lower() == ".shp" and len(raw) < 2 * int.from_bytes(raw[24:28]):  # in words
        raise InputError(f"{path} is cut short. Copy it again.")
    name = choose_part(list(geopandas.list_layers(file)["name"]), layer, path, "layers")
    return geopandas.read_file(file, layer=name, **({"encoding": encoding} if encoding else {}))


def _read_arrow(kind: str, raw: bytes, path: PathLike) -> pd.DataFrame:
    name = kind.lower()
    table = optional_module(f"pyarrow.{name}", path).read_table(io.BytesIO(raw))
    if b"geo" in (table.schema.metadata or {}):
        frame = getattr(optional_module("geopandas", path), f"read_{name}")(io.BytesIO(raw))
    else:
        frame = table.to_pandas(date_as_object=False)
    named = [level for level in frame.index.names if level not in (None, *frame.columns)]
    if frame.index.names == [None] and frame.index.dtype.kind != "i":
        return frame.reset_index()
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)


def _read_stata(raw: bytes) -> pd.DataFrame:
    """Value labels make a factor only if every value has one: else they annotate numbers."""
    numbers = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
        if not reader.value_labels():
            return numbers
    for name in numbers.select_dtypes("number"):
        try:
            labelled = pd.read_stata(io.BytesIO(raw), columns=[name], order_categoricals=False)
        except ValueError:  # two values share a label
            continue
        if pd.api.types.infer_dtype(labelled[name].astype(object)) == "string":
            numbers[name] = labelled[name]
    return numbers
