"""Rasters of covariates, polygons, libpysal and xarray; and what is written back."""

import geopandas
import numpy as np
import pytest
import rasterio
import rioxarray
import shapely
import xarray
from check_systems import counties
from libpysal import graph, weights

import distmcml as dm
from distmcml import InputError

RNG = np.random.default_rng(0)
PLACE = rasterio.Affine(100, 0, 5e5, 0, -100, 4e6)
X = RNG.normal(size=(10, 14)).round(2)
Y = np.where(np.tri(10, 14, -6) > 0, np.nan, RNG.logistic(size=X.shape) < X)


@pytest.fixture
def raster(tmp_path):
    def write(name, *bands, names=(), crs="EPSG:32633", transform=PLACE):
        size = dict(zip(("count", "height", "width"), np.shape(bands), strict=True))
        place = {"crs": crs, "transform": transform, "nodata": -9999, "dtype": "float64"}
        with rasterio.open(tmp_path / name, "w", **size, **place) as file:
            file.write(np.nan_to_num(np.array(bands), nan=-9999))
            file.descriptions = names or file.descriptions
        return tmp_path / name

    return write


def assert_same_place(one, other):
    with rasterio.open(one) as first, rasterio.open(other) as second:
        assert (first.crs, first.transform) == (second.crs, second.transform)
        np.testing.assert_array_equal(first.read_masks(1), second.read_masks(1))


def test_the_study_goes_from_rasters_to_a_map_in_two_commands(shared, command, tmp_path):
    folder, run, formula = shared / "rasters", tmp_path / "run", "presence ~ altitude + temperature"
    named = [
        x for n in ("altitude", "temperature") for x in ("--covariate", f"{n}={folder / n}.tif")
    ]
    line = "fit", "autologistic", folder / "presence.tif", "--formula", formula, "--seed", 1
    assert command(*line, *named, "--out", run).code == 0
    assert command("predict", run, "--save", tmp_path / "map.tif").code == 0
    assert_same_place(tmp_path / "map.tif", folder / "presence.tif")
    own = dm.load(run)
    for model in (
        dm.Autologistic(shared / "lattices/hydrocotyle.long.csv", formula.replace("presence", "y")),
        dm.Autologistic(folder / "survey_xy.csv", formula),
        dm.Autologistic(folder / "presence.tif", formula, covariates=folder / "stack.tif"),
    ):
        other = dm.fit(model, seed=2)
        assert (np.abs(own.params - other.params) < 4 * np.hypot(own.mcse, other.mcse)).all()
        assert dm.statistics(model) == pytest.approx(dm.statistics(own.fitted_model()))


def test_every_way_to_give_rasters_gives_one_model(raster):
    y, x, both = (
        raster("seen.tif", Y),
        raster("x.tif", X),
        raster("b.tif", Y, X, names=("seen", "x")),
    )
    opened = [rioxarray.open_rasterio(path) for path in (y, x)]
    ways = [
        dm.Autologistic(y, "seen ~ x", covariates={"x": x}),
        dm.Autologistic(y, "y ~ x", covariates=x),
        dm.Autologistic(y, "y ~ x", covariates=[both]),
        dm.Autologistic(both, "seen ~ x"),
        dm.Autologistic(opened[0], "y ~ x", covariates={"x": opened[1].transpose()}),
        dm.Autologistic(xarray.Dataset({"seen": opened[0], "X": opened[1]}), "seen ~ x"),
        dm.Autologistic(rioxarray.open_rasterio(both, masked=True), "seen ~ x"),
    ]
    for model in ways:
        assert dm.statistics(model) == dm.statistics(
            dm.Autologistic(Y, "y ~ x", covariates={"x": X})
        )
        back = dm.fit(model, "mple").predict().to_xarray()
        assert (back.rio.crs, back.rio.transform()) == ("EPSG:32633", PLACE)


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        (X[1:], {}, "it has 9 x 14 cells, not 10 x 14"),
        (X, {"crs": "EPSG:32634"}, "its CRS is EPSG:32634, not EPSG:32633"),
        (
            X,
            {"transform": PLACE @ rasterio.Affine.translation(0.5, 0)},
            r"corner is at \(500050, 4000000\), not \(500000, ",
        ),
        (
            X,
            {"transform": PLACE @ rasterio.Affine.scale(1.01)},
            r"cells step by \(101, -101\), not \(100, -100\)",
        ),
        (np.where(X > 1.5, np.nan, X), {}, r"x.tif, cell \[.*there is no value"),
    ],
)
def test_a_grid_that_differs_is_refused_with_the_difference(raster, grid, options, message):
    y, x = raster("y.tif", Y), raster("x.tif", grid, **options)
    with pytest.raises(InputError, match=message):
        dm.Autologistic(y, "y ~ x", covariates={"x": x})
    with pytest.raises(InputError, match=message):
        dm.fit(dm.Autologistic(y, "y ~ x", covariates={"x": X}), "mple").predict(covariates=x)


def test_cells_with_covariates_and_no_response_can_be_unsurveyed():
    x, y = np.where(np.isnan(Y), np.nan, X), Y.copy()
    y[2, 3:6] = np.nan
    assert (
        "3 cell(s) have covariates but no"
        in dm.Autologistic(y, "y ~ x", covariates={"x": x}).notes[0]
    )
    model = dm.Autologistic(y, "y ~ x", covariates={"x": x}, unobserved=True)
    found = (result := dm.fit(model, seed=1)).predict()
    is_hidden = np.isnan(found["observed"])
    np.testing.assert_allclose(
        found["conditional"][is_hidden], result.unobserved["p[1]"], atol=4 * 0.05 / 8
    )


def test_a_scenario_is_one_raster_or_a_whole_new_region(raster, command, tmp_path, monkeypatch):
    raster("y.tif", Y), raster("x.tif", X), raster("more.tif", X + 1)
    far = raster("far.tif", X[:5], -X[:5], names=("z", "x"), crs="EPSG:32601")
    monkeypatch.chdir(tmp_path)
    line = "y.tif", "--covariate", "x=x.tif", "--formula", "y ~ scale(x)", "--independent"
    command("fit", "autologistic", *line, "--out", "run")
    monkeypatch.chdir(tmp_path.parent)
    run, maps = tmp_path / "run", [tmp_path / f"{k}.tif" for k in range(3)]
    for path, given in zip(
        maps, [(), ("--covariate", f"x={tmp_path}/more.tif"), ("--data", far)], strict=True
    ):
        assert command("predict", run, *given, "--save", path).code == 0
    now, later = (rioxarray.open_rasterio(path)[0].values for path in maps[:2])
    assert (later > now)[~np.isnan(Y)].all()
    assert_same_place(maps[1], tmp_path / "y.tif")
    assert_same_place(maps[2], far)
    raster("x.tif", -X)
    assert "x.tif has changed" in command("predict", run).err


def test_a_survey_and_an_esri_grid_keep_their_coordinates(tmp_path, write):
    rows, cols = np.nonzero(~np.isnan(Y))
    xs, ys = PLACE @ (cols + 0.5, rows + 0.5)
    cells = "\n".join(" ".join(f"{x:g}" for x in row) for row in np.nan_to_num(Y, nan=-9999))
    head = "ncols 14\nnrows 10\nxllcenter 500050\nyllcorner 3999000\ncellsize 100\n"
    points = geopandas.GeoDataFrame(
        {"seen": Y[rows, cols]}, geometry=shapely.points(xs, ys), crs=32633
    )
    for k, data in enumerate(
        [{"x": xs, "y": ys, "seen": Y[rows, cols]}, write(head + cells, "g.asc"), points]
    ):
        dm.fit(dm.Autologistic(data, independent=True)).predict().save(tmp_path / f"{k}.tif")
        with rasterio.open(tmp_path / f"{k}.tif") as file:
            assert (file.transform, bool(file.crs)) == (PLACE, data is points)
            np.testing.assert_array_equal(np.isnan(file.read(1)), np.isnan(Y))


def squares():
    rows, cols = np.nonzero(~np.isnan(Y))
    shapes = shapely.box(cols, -rows - 1, cols + 1, -rows)
    table = {"code": [f"c{k}" for k in range(len(rows))], "y": Y[rows, cols], "x": X[rows, cols]}
    return geopandas.GeoDataFrame(table, geometry=shapes, crs="EPSG:3035")


@pytest.mark.parametrize(("name", "count"), [("rook", 4), ("queen", 8)])
@pytest.mark.parametrize("form", ["frame", "a.gpkg", "a.shp", "a.geojson"])
def test_polygons_have_the_neighbours_of_their_grid(tmp_path, form, name, count):
    data = squares().sample(frac=1, random_state=0)
    if form != "frame":
        data.to_file(data := tmp_path / form)
    expected = dm.statistics(dm.Autologistic(Y, "y ~ x", covariates={"x": X}, neighbours=count))
    assert dm.statistics(dm.Autologistic(data, "y ~ x", neighbours=name)) == pytest.approx(expected)
    assert (
        dm.statistics(dm.Autologistic(Y, "y ~ x", covariates={"x": X}, neighbours=name)) == expected
    )


def test_libpysals_neighbours_are_ours_in_any_order():
    frame = counties(60).assign(y=RNG.normal(size=60)).set_index("name")
    expected = dm.statistics(dm.Autonormal(frame))
    shuffled = frame.sample(frac=1, random_state=0)
    for given in (
        weights.Queen.from_dataframe(shuffled, use_index=True),
        graph.Graph.build_contiguity(shuffled, rook=False),
        weights.Queen.from_dataframe(frame, use_index=False),
    ):
        assert dm.statistics(dm.Autonormal(frame, weights=given)) == pytest.approx(expected)
    given.transform = "r"
    with pytest.raises(InputError, match="do not row-normalise"):
        dm.Autonormal(frame, weights=given)


def test_polygons_are_predicted_checked_and_drawn(command, tmp_path):
    frame = squares()
    frame.loc[0, "geometry"] = shapely.MultiPolygon(
        [shapely.box(50, 0, 51, 1), shapely.box(52, 0, 53, 1)]
    )
    frame.to_file(path := tmp_path / "a.gpkg", layer="sites")
    frame[:9].to_file(path, layer="few")
    assert "Name one, as in" in command("fit", "autologistic", path).err
    run, saved = tmp_path / "run", tmp_path / "p.gpkg"
    done = command("fit", "autologistic", f"{path}#sites", "--formula", "y ~ x", "--out", run)
    assert "1 polygon(s) touch no other" in " ".join(done.out.split())
    assert "needs a 2-D grid" in command("predict", run, "--save", tmp_path / "p.tif").err
    assert command("predict", run, "--save", saved, "--plot", tmp_path / "p.pdf").code == 0
    back = geopandas.read_file(saved)
    assert (back.crs, list(back)[:2], list(back.code)) == (
        frame.crs,
        ["code", "prediction"],
        list(frame.code),
    )
    assert back.geom_equals(frame).all()
    result = dm.load(run)
    np.testing.assert_array_equal(
        result.predict().to_geodataframe()["prediction"], back["prediction"]
    )
    assert (len(result.predict(f"{path}#few")), len(result.predict(frame[["code", "x"]]))) == (
        9,
        len(frame),
    )
    assert command("gof", run, "--plot", tmp_path / "g.svg").code == 0
    assert "Their local mean" in (tmp_path / "g.svg").read_text()


def test_a_broken_map_is_refused(tmp_path, write):
    squares().to_file(path := tmp_path / "a.shp")
    path.with_suffix(".dbf").unlink()
    squares().to_file(whole := tmp_path / "b.gpkg")
    lines = squares().set_geometry(squares().boundary)
    linked = '{"type": "FeatureCollection", "crs": {"properties": {"href": "x"}}, "features": []}'
    for data, message in [
        (path, "needs its .dbf file"),
        (write(whole.read_bytes()[:3000], "c.gpkg"), "damaged or cut short"),
        (lines, "has a LineString"),
        (write(linked, "d.geojson"), "not a plain collection"),
    ]:
        with pytest.raises(InputError, match=message):
            dm.Autologistic(data)


def test_a_model_that_its_folder_cannot_hold_is_given_again(tmp_path):
    model = dm.Autologistic(squares(), "y ~ x")
    result = dm.fit(model, eps=0.3, out=tmp_path / "run")
    with pytest.raises(InputError, match="could not store its model"):
        dm.predict(tmp_path / "run")
    np.testing.assert_array_equal(dm.predict(tmp_path / "run", model=model), result.fitted)


def test_labels_and_classes_keep_the_georeference(raster, command, tmp_path):
    image = raster("image.tif", 0 * Y + (np.arange(14) > 6) + X / 4)
    outputs = "--labels", tmp_path / "l.tif", "--probabilities", tmp_path / "p.gpkg"
    assert command("segment", image, "--eps", 0.5, *outputs).code == 0
    assert_same_place(tmp_path / "l.tif", image)
    cells = geopandas.read_file(tmp_path / "p.gpkg")
    assert ((cells.centroid.x > 500_700) == cells.label).mean() > 0.95
    classes = np.where(
        np.isnan(Y), "", np.array(["oak", "ash", "elm"])[RNG.integers(3, size=Y.shape)]
    )
    found = dm.fit(dm.Potts(classes, "y ~ col", independent=True)).predict()
    found.save(tmp_path / "classes.tif")
    with rasterio.open(tmp_path / "classes.tif") as file:
        assert file.tags(1)[f"class_{file.read(1)[0, 0]:g}"] == found["prediction"][0]


def test_polygons_keep_their_key_and_take_a_scenario_from_a_plain_table(tmp_path):
    frame = squares()[["y", "geometry"]]
    frame = frame.assign(x=np.sin(np.arange(len(frame))), GEOID=54000 + np.arange(len(frame)))
    frame.to_file(tmp_path / "areas.gpkg")
    frame[["x", "GEOID"]][::-1].to_csv(tmp_path / "new.csv", index=False)
    fit = dm.fit(dm.Autologistic(tmp_path / "areas.gpkg", "y ~ x", independent=True))
    found = fit.predict(tmp_path / "new.csv")
    assert found.ids["GEOID"].tolist() == frame["GEOID"].astype(str).tolist()
    np.testing.assert_allclose(found["prediction"], fit.fitted)


def test_new_cells_of_another_size_get_a_note(raster):
    rng = np.random.default_rng(0)
    y, x = 1.0 * rng.integers(2, size=(8, 8)), rng.normal(size=(8, 8))
    fit = dm.fit(dm.Autologistic(raster("both.tif", y, x, names=("y", "x")), "y ~ x"), seed=1)
    for name, scale in (("same.tif", 1), ("coarse.tif", 10)):
        new = raster(name, x, names=("x",), transform=PLACE @ PLACE.scale(scale))
        assert any("fit's size only" in note for note in fit.predict(new).warnings) == (scale > 1)
