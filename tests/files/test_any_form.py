"""One data set, saved in every form, with its rows, columns and labels permuted and with idle
columns added, gives the same statistics or a refusal, and never another answer."""

import io
import tempfile
from pathlib import Path

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import mmwrite

import distmcml as dm

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
SEEDS = st.integers(0, 10**6)


class Forms:
    """Reads each form of one data set. A form that is not `refusable` must be read."""

    def __init__(self, seed, folder):
        self.rng, self._folder, self._count = np.random.default_rng(seed), Path(folder), 0

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def names(self, count):
        numbers = self.rng.permutation(count)
        return self.pick(
            [f"p{k}" for k in numbers],
            [str(k + 1) for k in numbers],
            [str(7 * k + 100) for k in numbers],
            [f"@é {k}" for k in numbers],
        )

    def mixed(self, frame, idle=True):
        """With idle columns, and with its rows and columns in another order."""
        size = len(frame)
        extra = {"remark": self.rng.choice(["ok", "wet, cold", "seen"], size)}
        extra |= {"cover": self.rng.random(size).round(2), "rank": self.rng.permutation(size) + 1}
        frame = frame.assign(**{k: v for k, v in extra.items() if idle and self.rng.random() < 0.5})
        rows, columns = self.rng.permutation(size), self.rng.permutation(frame.shape[1])
        return frame.iloc[rows, columns].reset_index(drop=True)

    def shuffled(self, matrix):
        return matrix.iloc[self.rng.permutation(len(matrix)), self.rng.permutation(matrix.shape[1])]

    def file(self, content, suffix="csv"):
        self._count += 1
        path = self._folder / f"{self._count}.{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    def table(self, frame):
        counted = frame.set_axis(range(1, len(frame) + 1))
        return self.pick(
            lambda: frame,
            lambda: self.file(frame.to_csv(index=False)),
            lambda: self.file(frame.to_csv()),
            lambda: self.file(counted.to_csv(index_label="X")),
            lambda: self.file(counted.to_csv(index_label=False, sep=" ", quoting=2)),
            lambda: self.file(frame.to_csv(index=False, sep=";", decimal=",")),
            lambda: self.file("# saved in May, by me\n" + frame.to_csv(index=False)),
            lambda: self.file(frame.to_parquet(), "parquet"),
        )()

    def matrix(self, frame):
        frame = self.shuffled(frame)
        totalled = frame.assign(Total=frame.sum(axis=1))
        totalled.loc["Total"] = totalled.sum()
        return self.pick(
            lambda: frame,
            lambda: self.file(frame.to_csv()),
            lambda: self.file(frame.to_csv(index_label="name", sep="\t")),
            lambda: self.file(frame.to_csv(index_label=False, sep=" ", quoting=2)),
            lambda: self.file((frame != 0).to_csv()),
            lambda: self.file(frame.astype(str).replace("0", "").to_csv()),
            lambda: self.file(totalled.to_csv()),
            lambda: self.file(frame.to_parquet(), "parquet"),
        )()


def holds(seed, forms_of):
    """`forms_of` gives the right statistics, and then each form's name, reader and refusability."""
    with tempfile.TemporaryDirectory() as folder:
        forms = forms_of(Forms(seed, folder))
        expected = next(forms)
        for name, read, refusable in forms:
            try:
                found = read()
            except dm.InputError as error:
                found = str(error)
            if not (refusable and isinstance(found, str) and "two ways" in found):
                assert found == pytest.approx(expected), name


def values(model):
    return list(dm.statistics(model).values())


def _written(write, *arguments):
    write(*arguments, stream := io.BytesIO())
    return stream.getvalue()


def networks(forms):
    rng, size = forms.rng, int(forms.rng.integers(7, 14))
    names, ages = forms.names(size), rng.integers(20, 70, size)
    graph = nx.gnp_random_graph(size, 0.35, seed=int(rng.integers(10**6)))
    graph.add_edges_from(nx.path_graph(size).edges)
    yield [graph.size(), sum(nx.triangles(graph).values()) / 3, sum(ages[[*graph.edges]].flat)]
    numbered, graph = graph, nx.relabel_nodes(graph, dict(enumerate(names)))
    heading = forms.pick("id", "name", "pupil_id", "who")
    people = forms.mixed(pd.DataFrame({heading: names, "age": ages}))
    adjacency, ends = (
        nx.to_pandas_adjacency(graph, dtype=int),
        forms.pick(["from", "to"], ["a", "b"]),
    )
    half = adjacency.astype(str).where(np.triu(np.ones((size, size), bool), 1), "")
    dyads = [(a, b, int(graph.has_edge(a, b))) for a, b in nx.complete_graph(names).edges]
    by_igraph = igraph.Graph(size, list(numbered.edges), vertex_attrs={"name": names})
    by_igraph.write_graphml(graphml := forms.file("", "graphml"))
    quoted = [f'"{name}"' for name in names]
    pajek = [f"*Vertices {size}", *(f"{k + 1} {name}" for k, name in enumerate(quoted)), "*Matrix"]
    order = rng.permutation(size)
    dl = [f"dl n={size}", "row labels:", *quoted, "col labels:", *np.array(quoted)[order], "data:"]
    lines = adjacency.to_csv(sep=" ", header=False, index=False)
    sources = {
        "edges": forms.table(forms.mixed(pd.DataFrame(graph.edges, columns=ends))),
        "dyads": forms.table(forms.mixed(pd.DataFrame(dyads, columns=["from", "to", "tie"]))),
        "melted": forms.table(forms.mixed(pd.DataFrame(dyads, columns=[*ends, "value"]), False)),
        "matrix": forms.matrix(adjacency),
        "half": forms.file(forms.shuffled(half).to_csv()),
        "sif": forms.file("".join(f"{a}\tpp\t{b}\n" for a, b in graph.edges), "sif"),
        "graphml": graphml,
        "gexf": forms.file(_written(nx.write_gexf, graph)),
        "gml": forms.file(_written(nx.write_gml, graph)),
        "pajek": forms.file("\n".join([*pajek, lines])),
        "dl": forms.file(
            "\n".join([*dl, adjacency.iloc[:, order].to_csv(header=False, index=False)])
        ),
        "networkx": graph,
    }
    if sorted(names) == sorted(map(str, range(1, size + 1))):
        by_number = sparse.coo_array(adjacency.loc[(own := sorted(names, key=int)), own])
        sources["mtx"] = forms.file(
            _written(lambda out: mmwrite(out, by_number, symmetry="general"))
        )
    formula = "edges + triangle + nodecov('age')"
    for name, source in sources.items():
        nodes = forms.table(people)
        is_plain = names[0][0] in "p@" and ends[0] == "from"
        yield name, lambda s=source, n=nodes: values(dm.ERGM(s, formula, nodes=n)), not is_plain


def two_modes(forms):
    shape = forms.rng.integers(4, 8, 2)
    members = forms.rng.integers(2, size=shape)
    members[0], members[:, 0], members[1, 1:3] = 1, 1, (0, 1)
    members[2, 1] = 1
    yield [members.sum(), (members.sum(axis=1) * (members.sum(axis=1) - 1) / 2).sum()]
    people, clubs = forms.names(shape[0]), [f"club{k}" for k in range(shape[1])]
    frame = pd.DataFrame(members, people, clubs)
    long = frame.rename_axis(index="from", columns="to").stack().reset_index(name="tie")
    lines = frame.to_csv(sep=" ", header=False, index=False)
    sources = {
        "matrix": forms.matrix(frame),
        "bare": forms.file(lines),
        "array": members,
        "dyads": forms.table(forms.mixed(long)),
        "edges": forms.table(forms.mixed(long[long.tie > 0].drop(columns="tie"))),
        "pajek": forms.file(f"*Vertices {shape.sum()} {shape[0]}\n*Matrix\n{lines}"),
        "dl": forms.file(f"dl nr={shape[0]} nc={shape[1]}\ndata:\n{lines}"),
    }
    for name, source in sources.items():
        yield name, lambda s=source: values(dm.ERGM(s, "edges + b1star(2)", bipartite=True)), False


def _geotiff(forms, grid):
    kind, gap = forms.pick(("int16", -32768), ("float32", np.nan), ("float64", -1), ("uint8", 255))
    has_mask = forms.pick(True, False)
    options = {"compress": forms.pick("none", "lzw", "deflate", "zstd"), "count": 1, "dtype": kind}
    options |= {"height": len(grid), "width": grid.shape[1], "nodata": None if has_mask else gap}
    with rasterio.open(path := forms.file("", "tif"), "w", "GTiff", **options) as file:
        file.write(np.where(np.isnan(grid), gap, grid).astype(kind), 1)
        if has_mask:
            file.write_mask(~np.isnan(grid))
        if forms.pick(True, False):
            file.build_overviews([2])
    return path


def fields(forms):
    rng = forms.rng
    grid = rng.integers(1, 60, rng.integers(4, 8, 2)).astype(float)
    grid[tuple(rng.integers(1, 3, 2))] = np.nan
    cells, y = np.argwhere(~np.isnan(grid)), grid[~np.isnan(grid)]
    neighbours = 1 * (np.abs(cells[:, None] - cells).sum(axis=2) == 1)
    yield [y.sum(), y @ y, y @ neighbours @ y / 2]

    def read(data, formula="y ~ 1", **options):
        return lambda: values(dm.Autonormal(data, formula, **options))

    text = pd.DataFrame(grid).to_csv(header=False, index=False, na_rep=forms.pick("", "-9999"))
    yield "grid", read(forms.file(text)), False
    yield "totals", read(forms.file(pd.DataFrame([*grid, np.nansum(grid, 0)]).to_csv())), False
    yield "geotiff", read(_geotiff(forms, grid)), False
    steps, origin = rng.choice([1, 2, 0.25, 1 / 120, 30], 2), rng.choice([0, -7.5, 580_000], 2)
    places = origin + steps * (cells + forms.pick(0, 1e-9, 0.02) * rng.uniform(-1, 1, cells.shape))
    axes = forms.pick(["y", "x"], ["Latitude", "Longitude"], ["northing", "easting"])
    survey = pd.DataFrame(places, columns=axes).assign(crop=y)
    yield "survey", read(forms.table(forms.mixed(survey)), "crop ~ 1"), False
    table = pd.DataFrame(cells * rng.integers(1, 4, 2) - 3, columns=["row", "col"]).assign(y=y)
    yield "cells", read(forms.table(forms.mixed(table))), False
    yield "headless", read(forms.file(table.to_csv(header=False, index=False))), True

    names = np.array(forms.names(len(y)))
    sites = forms.mixed(pd.DataFrame({forms.pick("id", "plot_id", "plot"): names, "y": y}))
    pairs = pd.DataFrame(names[np.argwhere(neighbours)], columns=["from", "to"])
    matrix, is_text = pd.DataFrame(neighbours, names, names), names[0][0] in "p@"
    edges = {"pairs": forms.table(forms.mixed(pairs)), "matrix": forms.matrix(matrix)}
    if " " not in names[0]:
        lists = [
            f"{a} {row.sum()}\n{' '.join(names[row > 0])}"
            for a, row in zip(names, neighbours, strict=True)
        ]
        edges["gal"] = forms.file("\n".join([str(len(y)), *rng.permutation(lists)]), "gal")
        edges["gwt"] = forms.file(
            f"{len(y)}\n" + pairs.assign(w=1).to_csv(sep=" ", header=False, index=False), "gwt"
        )
    for name, source in edges.items():
        yield name, read(forms.table(sites), edges=source), not is_text
    yield "weights", read(forms.table(sites), weights=forms.shuffled(matrix)), not is_text


def groups(forms):
    rng = forms.rng
    frame = pd.DataFrame({"g": np.repeat(forms.names(6), 6), "y": rng.poisson(3, 36)})
    frame["a"], frame["kids"] = np.tile(["hi", "lo"], 18), np.tile(["0", "1", "2+"], 12)
    frame["x"], frame["wet"] = rng.normal(size=36).round(2), rng.permutation(36) < 18

    def read(data):
        model = dm.GLMM(data, "y ~ x:wet + a * kids + (1|g)", "poisson")
        whole = model.layout.whole
        columns = whole.fixed @ np.linalg.inv(model.parameters.basis)
        return [len(model.names), *(whole.counts @ columns), model.constant]

    yield read(frame)
    for _ in range(3):
        yield "table", lambda: read(forms.table(forms.mixed(frame))), False


def draws(forms):
    numbers = forms.rng.normal(size=(2, 40, 3)).round(4)

    def read(data):
        found = dm.diagnose(data, columns=["a", "b[1]", "b[2]"])
        return [found.chains, *found.params, *found.mcse]

    wide = pd.DataFrame(numbers.reshape(-1, 3), columns=["a", "b[1]", "b[2]"])
    yield read([wide[:40], wide[40:]])
    wide["Chain"], wide["Iteration"] = np.indices((2, 40)).reshape(2, -1) + 1
    long = wide.melt(["Chain", "Iteration"], var_name=forms.pick("Parameter", ".variable", "what"))
    yield "wide", lambda: read(forms.table(forms.mixed(wide))), False
    yield "long", lambda: read(forms.table(forms.mixed(long, idle=False))), False


@pytest.mark.parametrize("kind", [networks, two_modes, fields, groups, draws])
@given(seed=SEEDS)
def test_every_form_gives_the_same_statistics_or_a_refusal(kind, seed):
    holds(seed, kind)
