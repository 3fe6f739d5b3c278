"""Graphs in every form, and ids in every spelling."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import sparse

import pyspatial as ps
from pyspatial.priors import Fixed
from tests.models.inputs.cases import assert_same, quick, small
from tests.simulated import split_graph


@pytest.mark.parametrize("name", ["STAR", "SpaceTimeDLM"])
def test_every_form_of_a_graph_gives_the_same_fit(name, tmp_path):
    model = small(name)
    cells = model.data.drop_duplicates("area")[::-1]
    ids, u, v = (cells[column].to_numpy() for column in ("area", "u", "v"))
    linked = np.abs(u - u[:, None]) + np.abs(v - v[:, None]) == 1
    entries = [
        f"{area} {row.sum()}\n{' '.join(map(str, ids[row]))}\n"
        for area, row in zip(ids, linked, strict=True)
    ]
    (tmp_path / "map.gal").write_text(f"{len(ids)}\n{''.join(entries)}")
    squares = pd.DataFrame({"id": ids, "geometry": shapely.box(u, v, u + 1, v + 1)})
    expected = quick(model).predict()
    for graph in (
        ps.Graph.from_adjacency(linked, ids),
        ps.Graph.from_adjacency(sparse.csr_array(linked), ids),
        ps.Graph.from_file(tmp_path / "map.gal"),
        ps.Graph.from_polygons(squares, "id", "rook"),
    ):
        change = {"terms": [ps.Besag("area", graph)]} if name == "STAR" else {"graph": graph}
        assert_same(quick(model.replace(**change)).predict(), expected)


@pytest.mark.parametrize("term", [ps.Besag, ps.BYM2], ids=["Besag", "BYM2"])
def test_each_component_is_scaled_by_itself(term):
    """Under so large a sigma, the posterior is the prior."""
    priors = {"sigma": Fixed(1e6), "f_sd": Fixed(2)}
    priors |= {"f_phi": Fixed(0.999)} if term is ps.BYM2 else {}
    data = pd.DataFrame({"area": list("abcefh"), "y": np.arange(6.0)})
    model = ps.STAR("y ~ 0", data, terms=[term("area", split_graph(), name="f")], priors=priors)
    sd = quick(model).effect("f")["sd"]
    for component in ("abcd", "efg", "h"):
        assert np.exp(np.log(sd[list(component)]).mean()) == pytest.approx(2, rel=1e-3)
    assert "components of 4, 3" in str(model) and "island" in str(model)


def test_a_copulas_clusters_are_matched_by_label():
    model = small("CopulaRegression")
    data = model.data.assign(id=[f"{1001 + t // 5:05}" for t in model.data["t"]])
    fit = quick(model.replace(data=data, correlation=ps.Clustered("id"), priors={}))
    new = data[::20].drop(columns="y")
    assert_same(fit.predict(new.astype({"id": int})), fit.predict(new))
    assert not np.allclose(fit.predict(new.assign(id="other")), fit.predict(new), rtol=0.01)
