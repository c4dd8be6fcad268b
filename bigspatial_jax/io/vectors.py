"""Tables with a geometry: GeoPackage, Shapefile and GeoJSON, and the sites of their rows."""

import json
import tempfile
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from bigspatial_jax.base import InputError, optional, warn_of_data
from bigspatial_jax.io import columns, geo, limits, sheets
from bigspatial_jax.io.earth import polygons

_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")


def read_geopackage(path: Path, layer: str | None) -> pd.DataFrame:
    """One layer of that or of a Shapefile, as a GeoPandas frame."""
    optional("geopandas", "Reading a GeoPackage or a Shapefile")
    pyogrio = optional("pyogrio", "Reading a GeoPackage or a Shapefile")
    layer = sheets.choose_part(path, [name for name, _ in pyogrio.list_layers(path)], layer)
    about = pyogrio.read_info(path, layer)
    limits.require_values(path, about["features"] * (len(about["fields"]) + 2))
    frame = pyogrio.read_dataframe(path, layer, fid_as_index=True)
    for name, dtype in zip(about["fields"], about["dtypes"], strict=True):
        if dtype == "int64" and frame[name].dtype.kind == "f":
            # A blank turns the column into floats, which round a long ID. The rest are exact.
            quoted = name.replace('"', '""')
            where = f'"{quoted}" IS NOT NULL'
            only = {"columns": [name], "read_geometry": False, "fid_as_index": True}
            filled = pyogrio.read_dataframe(path, layer, where=where, **only)
            frame[name] = filled[name].astype("Int64")
    return frame.reset_index(drop=True)


def zipped_shapefiles(path: Path) -> dict[str, str]:
    """The members of an archive that are Shapefiles, by their layers' names."""
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        members = [PurePosixPath(name) for name in archive.namelist()]
    # macOS adds a hidden twin of every file.
    found = [each for each in members if each.suffix.lower() == ".shp" and each.name[:2] != "._"]
    unique = len({each.stem for each in found}) == len(found)
    return {each.stem if unique else str(each)[:-4]: str(each)[:-4] for each in found}


def read_zipped_shapefile(path: Path, layer: str | None) -> pd.DataFrame:
    """Only the layer's own files are unpacked, and under names of ours."""
    layers = zipped_shapefiles(path)
    stem = layers[sheets.choose_part(path, list(layers), layer)]
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
        own = [each for each in archive.infolist() if each.filename[:-4] == stem]
        limits.require_bytes(path, sum(each.file_size for each in own))
        for each in own:
            if (suffix := each.filename[-4:].lower()) in _SHAPEFILE_PARTS:
                (Path(folder) / f"layer{suffix}").write_bytes(archive.read(each))
        return read_geopackage(Path(folder) / "layer.shp", None)


def from_geojson(path: Path, text: str) -> pd.DataFrame:
    """Its coordinates are degrees, unless it names another system as older files do."""
    geopandas = optional("geopandas", "Reading GeoJSON")
    try:
        found = json.loads(text)
        bare = {"type": "Feature", "geometry": found}
        features = found.get("features", [found if found["type"] == "Feature" else bare])
        named = (found.get("crs") or {}).get("properties", {}).get("name", "CRS84")
        crs = geo.WGS84 if named.endswith("CRS84") else geo.parse_crs(named)
        features = [{"properties": None} | each for each in features]
        if features:
            return _with_exact_integers(
                geopandas.GeoDataFrame.from_features(features, crs), features
            )
    except Exception as error:
        # Shapely has its own errors for a damaged geometry.
        raise InputError(f"Cannot read {path} as GeoJSON: {error}") from None
    raise InputError(f"{path} is empty.")


def _with_exact_integers(frame: pd.DataFrame, features: list[dict[str, Any]]) -> pd.DataFrame:
    """Restore the columns of whole numbers that a blank has turned into floats."""
    for name in frame.select_dtypes(float):
        values = [(each["properties"] or {}).get(name) for each in features]
        if pd.api.types.infer_dtype(values) == "integer":
            frame[name] = pd.array(values)
    return frame


def has_geometry(frame: pd.DataFrame) -> bool:
    """Whether it is a GeoPandas frame with a geometry."""
    return getattr(type(frame), "to_crs", None) is not None and bool(frame.active_geometry_name)


def are_polygons(frame: Any) -> Bool[np.ndarray, " n"]:
    """Which rows have an area."""
    if not has_geometry(frame):
        return np.zeros(len(frame), dtype=bool)
    return (frame.geom_type.isin(["Polygon", "MultiPolygon"]) & ~frame.is_empty).to_numpy()


def shapes(
    frame: Any, names: Sequence[str], crs: str | None, longitudes: np.ndarray | None = None
) -> Any:
    """Give the geometry in the system of a fit whose coordinates have these `names`.

    The `longitudes` of the fit's data settle which way round the globe a long edge runs.
    """
    degrees = {"lon", "lat"} & {*map(geo.axis_of, names)}
    target = geo.WGS84 if degrees and not (crs and geo.in_degrees(crs)) else crs
    geometry = frame.geometry
    if longitudes is not None:
        geometry = polygons.with_long_edges_settled(geometry, target, longitudes)
    return polygons.reprojected(geometry, target)


def with_coordinates(frame: Any, names: Sequence[str], crs: str | None) -> pd.DataFrame:
    """A GeoPandas frame, with those `names` that it lacks taken from its points, in `crs`.

    A polygon stands at its centroid.
    """
    frame = frame.copy()
    axes = {name: geo.axis_of(name) for name in names if not columns.has_column(frame, name)}
    axes = {name: axis for name, axis in axes.items() if axis}
    points = shapes(frame, list(axes), crs) if axes else frame.geometry
    if axes:
        kinds = points.geom_type.reset_index(drop=True).rename("geometry")
        # Some programs store every point as a MultiPoint of one.
        single = kinds.isin(["Point", "MultiPoint"]) & (points.count_coordinates().to_numpy() == 1)
        bad = ~single.to_numpy() & ~are_polygons(frame)
        columns.refuse_rows(
            kinds, bad, "is not a point or a polygon", "Drop it, or use a centroid."
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Geometry is in a geographic CRS")
            points = points.centroid
    for name, axis in axes.items():
        frame[name] = points.x if axis in ("lon", "x") else points.y
    labelled = not axes and "crs" in frame.attrs
    if points.crs is not None and not labelled and lies_within(frame, names, points):
        frame.attrs["crs"] = points.crs.to_wkt()
    return frame


def lies_within(frame: pd.DataFrame, names: Sequence[str], geometry: Any) -> bool:
    """Whether the coordinate columns are in the geometry's system, as a user's own need not be."""
    east = columns.numbers(columns.column(frame, geo.east_first(names[:2])[0]), allow_missing=True)
    low, high = geometry.bounds[["minx", "maxx"]].to_numpy().T
    return bool(np.allclose(east, np.clip(east, low, high)))


def warn_of_polygons(frame: pd.DataFrame) -> None:
    """For rows that are measurements."""
    if count := are_polygons(frame).sum():
        warn_of_data(
            f"{count:,} rows are polygons. Each is taken as a measurement at one point: its "
            f"centroid, unless the table has the coordinates. Their areas play no part."
        )
