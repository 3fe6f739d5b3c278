import tomllib
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import shapely
import tomli_w
from scipy import sparse

from pyspatial.errors import InputError, InputWarning
from pyspatial.geometry.graph import Graph
from tests.shared import shared_data

pytestmark = pytest.mark.filterwarnings("error::pyspatial.errors.InputWarning")

# Components of 4, 3 and 1 areas.
EDGES = [(1, 2), (2, 10), (10, 3), (4, 5), (5, 6)]
AREAS = [1, 2, 3, 4, 5, 6, 7, 10]
GAL = "0 8 map id\n10 2\n2 3\n1 1\n2\n2 2\n1 10\n3 1\n10\n7 0\n\n4 1\n5\n5 2\n4 6\n6 1\n5\n"
CELLS = {1: 0, 2: 1, 10: 2, 3: 3, 4: 5, 5: 6, 6: 7, 7: 9}
GRAPH = Graph.from_edges(EDGES, areas=AREAS)


def table():
    return pd.DataFrame(GRAPH.adjacency.toarray(), index=AREAS, columns=AREAS)


def strip_of_squares():
    squares = [shapely.box(x, 0, x + 1, 1) for x in CELLS.values()]
    return pd.DataFrame({"code": list(CELLS), "geometry": squares})


def from_text(tmp_path, text, encoding="utf-8", **options):
    path = tmp_path / "map.gal"
    path.write_bytes(text.encode(encoding))
    return Graph.from_file(path, **options)


def test_areas_components_and_description():
    assert GRAPH.areas.tolist() == AREAS
    assert GRAPH.components.tolist() == [0, 0, 0, 1, 1, 1, 2, 0]
    assert GRAPH.adjacency.sum(axis=0).tolist() == [1, 2, 1, 1, 2, 1, 0, 2]
    assert repr(GRAPH) == "Graph(8 areas, 5 edges, components of 4, 3, 1; islands: 7)"
    assert GRAPH.polygons is None
    assert Graph.from_edges(EDGES[1:], areas=AREAS) != GRAPH
    assert Graph.from_edges([], areas=["b", "a"]).islands.tolist() == ["a", "b"]


def test_a_graph_cannot_be_changed():
    graph = Graph.from_edges(EDGES, areas=AREAS)
    graph.adjacency.data[:] = 5
    with pytest.raises(AttributeError):
        graph.areas = AREAS
    assert graph == GRAPH


def test_every_source_gives_the_same_graph(tmp_path):
    shuffled = table().iloc[::-1, [3, 1, 0, 2, 7, 6, 5, 4]]
    both_ways = pd.DataFrame(EDGES + [(b, a) for a, b in EDGES]).astype(str)
    graphs = [
        Graph.from_edges(both_ways[::-1], areas=[*AREAS[::-1], 7]),
        Graph.from_edges(pd.DataFrame(EDGES, dtype=float), areas=map(str, AREAS)),
        Graph.from_edges(pd.DataFrame(EDGES).astype("category"), areas=AREAS),
        Graph.from_adjacency(shuffled.rename(columns=str)),
        Graph.from_adjacency(table().reset_index(drop=True)),
        Graph.from_adjacency(table().to_numpy(bool)[::-1, ::-1], AREAS[::-1]),
        Graph.from_adjacency(table().div(table().sum(axis=1).clip(lower=1), axis=0)),
        Graph.from_adjacency(sparse.csc_matrix(table().to_numpy()), AREAS),
        Graph.from_polygons(strip_of_squares(), "code"),
        Graph.from_polygons(strip_of_squares().set_index("code"), contiguity="rook"),
        from_text(tmp_path, GAL),
    ]
    assert graphs == [GRAPH] * len(graphs)
    assert len(set(graphs)) == 1


@pytest.mark.filterwarnings("ignore::UserWarning:libpysal")
def test_libpysal_weights_and_geodataframes():
    libpysal, geopandas = pytest.importorskip("libpysal"), pytest.importorskip("geopandas")
    frame = geopandas.GeoDataFrame(strip_of_squares()).set_index("code")
    w = libpysal.weights.Queen.from_dataframe(frame, use_index=True, silence_warnings=True)
    w.transform = "r"
    assert Graph.from_weights(w) == GRAPH
    assert Graph.from_weights(libpysal.graph.Graph.build_contiguity(frame)) == GRAPH
    assert Graph.from_polygons(frame) == GRAPH


def test_real_counties():
    graph = Graph.from_edges(shared_data("nc_sids_edges"))
    assert repr(graph) == "Graph(100 areas, 246 edges, connected)"


def test_ids_are_matched_by_label():
    assert GRAPH.locate(["10", 1, 7.0, "02"], "district").tolist() == [7, 0, 6, 1]
    with pytest.raises(InputError, match="'district'.*not in the graph: 11, 'x'"):
        GRAPH.locate([1, 11, "x", 11], "district")
    with pytest.raises(InputError, match="'district' in rows 'b'"):
        GRAPH.locate(pd.Series([1, None], index=["a", "b"], dtype="Int64"), "district")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Graph.from_edges([(1, 2), (2, 1), (2, 3), (3, 2), (3, 4)]), "'3 -> 4' go one way"),
        (lambda: Graph.from_edges(EDGES, areas=AREAS[1:]), "not in areas=: 1"),
        (lambda: Graph.from_edges([(1, 2), (2, None)]), "missing.*rows 1"),
        (lambda: Graph.from_edges("edges.csv"), "must be a table"),
        (lambda: Graph.from_edges([]), "no areas"),
        (lambda: Graph.from_edges({"n": [1, 2], "a": [2, 3], "b": [3, 9]}), "two columns of ids"),
        (lambda: Graph.from_adjacency([[0, 1], [0, 0]], ["a", "b"]), "'a -> b' go one way"),
        (lambda: Graph.from_adjacency([[0, 2.5], [2.5, 0]]), "0 or 1.*'0 -> 1'.*2.5"),
        (lambda: Graph.from_adjacency([[0, np.nan], [1, 0]]), "0 or 1.*nan"),
        (lambda: Graph.from_adjacency(np.ones((3, 2))), "square"),
        (lambda: Graph.from_adjacency(table(), AREAS[1:]), "7 ids for 8 rows"),
        (lambda: Graph.from_adjacency(table().rename(columns={3: 99})), "rows 3 have no column"),
        (lambda: Graph.from_adjacency(np.zeros((2, 2)), [7, "7"]), "'7' are listed more than"),
        (lambda: Graph.from_weights(np.eye(2)), "libpysal"),
        (lambda: Graph.from_polygons(strip_of_squares(), "cod"), "Did you mean 'code'"),
        (lambda: Graph.from_polygons(strip_of_squares().reindex([0, 8])), "8 have no polygon"),
        (lambda: Graph.from_dict({"areas": [1], "edges": [[0, 1]]}), "refers to no area"),
        (lambda: Graph.from_file("absent.gal"), "Cannot read absent.gal"),
    ],
)
def test_bad_graphs_are_explained(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([*EDGES, (7, 7)], "areas 7 are listed as their own"),
        ([*EDGES, (5, 4)], "'1 -> 2'.* go one way only, while others"),
        ([*EDGES, (4, 5)], "'4 -> 5' are repeated"),
        (pd.DataFrame(EDGES).assign(weight=0.5), "'weight' is ignored"),
    ],
)
def test_what_is_ignored_is_named(edges, message):
    with pytest.warns(InputWarning, match=message):
        assert Graph.from_edges(edges, areas=AREAS) == GRAPH


def test_many_areas_stay_sparse():
    size = 20_000
    tracemalloc.start()
    graph = Graph.from_adjacency(sparse.eye_array(size, k=1) + sparse.eye_array(size, k=-1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size**2 / 10
    assert graph == Graph.from_edges(np.column_stack([np.arange(1, size), np.arange(size - 1)]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_files_saved_on_windows(tmp_path, encoding):
    assert from_text(tmp_path, GAL.replace("\n", "\r\n"), encoding) == GRAPH


def test_a_files_own_ids_cannot_be_swapped(tmp_path):
    assert from_text(tmp_path, GAL, areas=AREAS) == GRAPH
    with pytest.raises(InputError, match="another order"):
        from_text(tmp_path, GAL, areas=AREAS[::-1])


def test_leading_zeros_are_kept(tmp_path):
    graph = from_text(tmp_path, "2\n01001 1\n01003\n01003 1\n01001\n")
    assert graph.areas.tolist() == ["01001", "01003"]
    assert graph.locate([1003], "fips").tolist() == [1]


@pytest.mark.parametrize("text", ["3\n2 1 1\n1 1 2\n3 0\n", "# from 0\n3 0 1 1 1 1 0 2 0"])
def test_inla_files_with_names_for_their_nodes(tmp_path, text):
    expected = Graph.from_edges([("z", "y")], areas=["x", "y", "z"])
    assert from_text(tmp_path, text, areas=["z", "y", "x"]) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends at line 1"),
        ("from,to\na,b\n", "line 1: expected the number of areas"),
        ("3\n1 1 2\n2 1 1\n", "area 3 of 3"),
        ("1\n1 0\n2 0\n", "line 3: there is more"),
        ("2\n1 1 2\n2 1 9\n", "line 3: the neighbours '9'"),
        ("2\n1 1 2\n2 0\n", "'1 -> 2' go one way"),
        ("2\n1 0\n1 0\n", "more than once"),
        ("1\nSão 0\n", "line 2.*UTF-8"),
    ],
)
def test_bad_files_are_explained(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        from_text(tmp_path, text, "latin-1")


@pytest.mark.parametrize("jitter", [0, 1e-13])
def test_queen_and_rook_contiguity_survive_rounding(jitter):
    corners = np.mgrid[:4, :4].reshape(2, -1) + np.random.default_rng(0).normal(0, jitter, (2, 16))
    frame = pd.DataFrame({"geometry": shapely.box(*corners, *(corners + 1))})
    assert Graph.from_polygons(frame, None, "rook").adjacency.nnz == 2 * 24
    assert Graph.from_polygons(frame, None, "queen").adjacency.nnz == 2 * (24 + 18)


def test_a_graph_survives_toml_with_its_shapes():
    graph = Graph.from_polygons(strip_of_squares(), "code")
    loaded = Graph.from_dict(tomllib.loads(tomli_w.dumps(graph.to_dict())))
    assert loaded == graph
    assert [shape.bounds[0] for shape in loaded.polygons] == [CELLS[area] for area in AREAS]
    lone = Graph.from_edges([], areas=["007"])
    assert Graph.from_dict(lone.to_dict()) == lone
