"""One graph in each layout that people keep it in, read in Python and through a model file."""

from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely

import pyspatial as ps
from pyspatial.api.builder import Builder
from pyspatial.geometry.regions import as_region

pytestmark = pytest.mark.filterwarnings("error::pyspatial.InputWarning")
EXAMPLES = Path(libpysal.__file__).parent / "examples"
EDGES = [(1, 2), (1, 3), (2, 3), (3, 4)]
GRAPH = ps.Graph.from_edges(EDGES)
BOTH_WAYS = EDGES + [(b, a) for a, b in EDGES]
MATRIX = "0,1,1,0\n1,0,1,0\n1,1,0,1\n0,0,1,0\n"
LABELLED = "".join(f"{i},{row}\n" for i, row in enumerate(MATRIX.split(), 1))


def lines(pattern, edges=EDGES):
    return "".join(pattern.format(a=a, b=b, n=n) + "\n" for n, (a, b) in enumerate(edges, 1))


def lettered(text):
    return text.translate(str.maketrans("1234", "pqrs"))


@pytest.fixture
def read(tmp_path):
    def read(text, name="map.csv", **options):
        (tmp_path / name).write_text(text)
        return Builder(tmp_path).value({"type": "Graph", "file": name} | options)

    return read


TABLES = {
    "no header": lines("{a},{b}"),
    "spaces, no header": lines("{a} {b}"),
    "row numbers": '"","a","b"\n' + lines('"{n}",{a},{b}'),
    "ends named later": "edge,length,to,from\n" + lines("{n},7.5,{b},{a}"),
    "ends named alike": "edge,id_1,id_2\n" + lines("{n},{a},{b}"),
    "another column first": "state,county,beside\n" + lines("NC,{a},{b}"),
    "weights of 1": "a,b,w\n" + lines("{a},{b},1"),
    "matrix": f",1,2,3,4\n{LABELLED}",
    "matrix from R": f"id,V1,V2,V3,V4\n{LABELLED}",
    "matrix without row names": f"1,2,3,4\n{MATRIX}",
    "bare matrix": MATRIX,
    "bare matrix with spaces": MATRIX.replace(",", " "),
    "lists": 'area,neighbours\n1,"2,3"\n2,"1,3"\n3,"1,2,4"\n4,3\n',
    "lists with spaces": "area,count,neighbours\n1,2,2 3\n2,2,1 3\n3,3,1 2 4\n4,1,3\n",
    "lists from Python": 'area,neighbours\n1,"[2, 3]"\n2,"[1, 3]"\n3,"[1, 2, 4]"\n4,[3]\n',
    "lists across columns": "area,n1,n2,n3\n1,2,3,\n2,1,3,\n3,1,2,4\n4,3,,\n",
    "counted lists": "area,count,a,b,c\n1,2,2,3,0\n2,2,1,3,0\n3,3,1,2,4\n4,1,3,0,0\n",
}
FILES = {
    "a.gwt": "0 4 map.shp ID\n" + lines("{a} {b} 1", BOTH_WAYS),
    "gwt.txt": "0 4 map ID\n" + lines("{a} {b} 1.0", BOTH_WAYS),
    "bugs.txt": "list(num = c(2, 2, 3,\n1), adj = c(\n2, 3,\n1, 3,\n1, 2, 4,\n3),\nsumNumNeigh=8)",
    "inla": "4 # areas\n1 2 2 3\n2 2 1 3# the second\n3 3 1 2 4 # 5 is gone\n4 1 3\n",
}


@pytest.mark.parametrize("name", ["map.csv", "map.txt"])
@pytest.mark.parametrize("layout", TABLES)
def test_a_table_in_any_layout_gives_the_graph(read, layout, name):
    assert read(TABLES[layout], name) == GRAPH


@pytest.mark.parametrize("name", FILES)
def test_a_file_in_any_format_gives_the_graph(read, name):
    assert read(FILES[name], name) == GRAPH


def test_edges_in_a_typed_file_or_on_one_sheet_of_several(tmp_path):
    edges = pd.DataFrame(EDGES, columns=["a", "b"])
    edges.to_parquet(tmp_path / "a.parquet")
    edges.to_stata(tmp_path / "a.dta", write_index=False)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        edges[:2].to_excel(book, sheet_name="old", index=False)
        edges.to_excel(book, sheet_name="new", index=False)
    for source in ({"file": "a.parquet"}, {"file": "a.dta"}, {"file": "a.xlsx", "sheet": "new"}):
        assert Builder(tmp_path).value({"type": "Graph"} | source) == GRAPH


def test_neighbours_in_python_objects():
    lists = {1: [2, 3], 2: [1, 3], 3: [1, 2, 4], 4: [3], 5: []}
    expected = ps.Graph.from_edges(EDGES, areas=lists)
    assert ps.Graph.from_edges(lists) == ps.Graph.from_edges(pd.Series(lists)) == expected
    assert ps.Graph.from_edges(GRAPH.adjacency.toarray()).adjacency.nnz == 8


@pytest.mark.parametrize("pattern", ["{a},{b}", "{a} {b}"])
def test_names_without_a_header_lose_no_edge(read, pattern):
    text, expected = (
        lettered(lines(pattern)),
        ps.Graph.from_edges([*map(tuple, ["pq", "pr", "qr", "rs"])]),
    )
    with pytest.warns(ps.InputWarning, match="'p', 'q', count as an edge"):
        assert read(text) == expected
    assert read(text, header=False) == expected


def test_a_header_that_pandas_took_from_numbers_loses_no_edge():
    with pytest.warns(ps.InputWarning, match="count as an edge"):
        graph = ps.Graph.from_edges(pd.DataFrame(EDGES[1:], columns=["1", "2"]))
    assert graph.areas.tolist() == [1, 2, 3, 4] and graph == GRAPH


def test_doubtful_layouts_are_named_with_a_remedy_that_works(read, tmp_path):
    numbered = "edge,county,beside\n" + lines("{n},{a},{b}")
    with pytest.raises(ps.InputError, match="not clear which.*columns="):
        read(numbered)
    assert read(numbered, columns=["county", "beside"]) == GRAPH
    assert read('area,nb\n1,"2,3"\n2,"1,3"\n3,"1,2"\n') == ps.Graph.from_edges(EDGES[:3])
    with pytest.raises(ps.InputError, match="lists such as 2,3.*text="):
        ps.Graph.from_edges(ps.read_table(tmp_path / "map.csv"))
    with pytest.raises(ps.InputError, match="WinBUGS.*must list 8 neighbours"):
        read(FILES["bugs.txt"].replace("2, 4,", "2,"), "bugs.txt")
    with pytest.raises(ps.InputError, match="holds polygons"):
        ps.Graph.from_edges(squares(0))


def test_published_files():
    scotland = ps.Graph.from_file(EXAMPLES / "wmat" / "geobugs_scot")
    assert scotland.adjacency.nnz == 234 and scotland.islands.tolist() == [6, 8, 11]
    with pytest.warns(ps.InputWarning, match="weights in the GWT file"):
        assert ps.Graph.from_file(EXAMPLES / "juvenile" / "juvenile.gwt").adjacency.nnz == 2802


def squares(gap):
    """Four by four, each 1,000 wide."""
    corners = 1000.0 * np.mgrid[:4, :4].reshape(2, -1) + 3e5
    return geopandas.GeoDataFrame(
        geometry=shapely.box(*corners, *(corners + 1000 - gap)), crs=32654
    )


@pytest.mark.parametrize(("gap", "tolerance"), [(0.001, None), (-0.001, None), (20, 30), (0, 30)])
def test_borders_within_the_tolerance_are_shared_and_corners_are_not(gap, tolerance):
    for contiguity, edges in {"rook": 24, "queen": 42}.items():
        graph = ps.Graph.from_polygons(squares(gap), None, contiguity, tolerance)
        assert graph.adjacency.nnz == 2 * edges


@pytest.mark.parametrize("crs", [32654, 4326])
def test_a_millimetre_is_no_gap_between_small_plots(crs):
    plots = squares(0.1).scale(0.01, 0.01, origin=(3e5, 3e5)).to_crs(crs)
    assert ps.Graph.from_polygons(plots, contiguity="rook").adjacency.nnz == 2 * 24


def test_wider_gaps_are_named_unless_the_tolerance_is_stated():
    with pytest.warns(ps.InputWarning, match="42 pairs .* almost touch.*tolerance=1.6"):
        assert ps.Graph.from_polygons(squares(1)).adjacency.nnz == 0
    assert ps.Graph.from_polygons(squares(0.001), tolerance=0).adjacency.nnz == 0
    with pytest.raises(ps.InputError, match="tolerance must be a distance"):
        ps.Graph.from_polygons(squares(0), tolerance="1 m")


def test_a_published_map_with_slivers_keeps_all_its_borders():
    tokyo = {"type": "Graph", "file": "tokyomet262.shp", "id": "AreaID"}
    assert Builder(EXAMPLES / "tokyo").value(tokyo).adjacency.nnz == 2 * 695


def test_a_graph_keeps_the_crs_of_its_polygons():
    graph = ps.Graph.from_dict(ps.Graph.from_polygons(squares(0)).to_dict())
    assert squares(0).crs == graph.crs and GRAPH.crs is None


def test_the_advice_for_an_invalid_polygon_keeps_all_of_it():
    bow_tie_with_spike = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2), (0, 3), (0, 2)])
    with pytest.raises(ps.InputError, match="shapely.make_valid"):
        as_region(bow_tie_with_spike, False, "the region")
    assert as_region(shapely.make_valid(bow_tie_with_spike), False, "the region").area == 2
