"""Bands, a variance for each class, a fixed dependence, and provisional labels."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from field_systems import pairs_by_direction
from PIL import Image
from scipy import special, stats
from segment_systems import noisy

from distmcml import ConvergenceWarning, InputError, load, segment
from distmcml.segmentation.noise import NormalNoise

COLOURS = np.array([[60.0, 90, 60], [150, 40, 70], [170, 180, 160]])
MIXING = np.array([[4.0, 0, 0], [2, 3, 0], [-1, 2, 5]])


def _coloured(side, scales=(1, 1, 1)):
    truth = noisy(side, 0.8, 0, classes=3)[1].astype(int)
    noise = np.random.default_rng(1).standard_normal((side, side, 3)) @ MIXING.T
    return COLOURS[truth] + np.take(scales, truth)[..., None] * noise, truth


@pytest.mark.parametrize("by_class", [False, True])
def test_the_external_field_is_the_normal_log_density(by_class):
    rng = np.random.default_rng(1)
    noise = NormalNoise(rng.normal(size=(40, 2)), "ab", 3, by_class)
    means, roots = rng.normal(size=(1, 3, 2)), rng.normal(size=(1, 1 + 2 * by_class, 2, 2))
    covariances = roots @ roots.mT + np.eye(2)
    laws = map(stats.multivariate_normal, means[0], np.resize(covariances, (3, 2, 2)))
    logs = np.array([law.logpdf(noise.pixels) for law in laws])
    found = noise.naturals(means, covariances).reshape(2, -1) @ noise.columns.T
    np.testing.assert_allclose(found, logs[1:] - logs[0], atol=1e-9)


@pytest.mark.parametrize("by_class", [False, True])
def test_classes_far_apart_have_the_posterior_of_known_labels(by_class):
    """That is inverse Wishart for a covariance, since the means' priors are nearly flat."""
    image, truth = _coloured(20, (1, 2, 0.5) if by_class else (1, 1, 1))
    found = segment(image, 3, bands=True, class_variances=by_class, eps=0.1, seed=1)
    assert found.converged
    assert (found.labels == truth).all()
    groups = [image[truth == k] for k in range(3)]
    scatters = [np.cov(each.T) * (len(each) - 1) for each in groups]
    prior = np.cov(image.reshape(-1, 3).T, ddof=0) / 9
    laws = [stats.invwishart(len(g) + 4, s + prior) for g, s in zip(groups, scatters, strict=True)]
    laws = laws if by_class else [stats.invwishart(truth.size - 3, sum(scatters))]
    upper = np.triu_indices(3)
    exact = np.concatenate([g.mean(axis=0) for g in groups] + [law.mean()[upper] for law in laws])
    # The means' priors pull them by about a thousandth of a standard deviation.
    assert (np.abs(found.params[:-1] - exact) < 4 * found.mcse[:-1] + found.bse[:-1] / 100).all()
    spreads = np.concatenate([law.var()[upper] for law in laws]) ** 0.5
    np.testing.assert_allclose(found.bse[9:-1], spreads, rtol=0.1)
    assert found.names[9:11] == (
        ("variance[0,1]", "covariance[0,1,2]") if by_class else ("variance[1]", "covariance[1,2]")
    )


def test_a_fixed_dependence_has_the_enumerated_labels():
    image = np.random.default_rng(3).normal(size=(3, 4)) * 0.6 + [0, 0, 2, 2]
    y, pairs = (image - image.mean()).ravel(), np.concatenate(pairs_by_direction((3, 4)))
    fields = np.arange(2**12)[:, None] >> np.arange(12) & 1
    agreeing = (fields[:, pairs[:, 0]] == fields[:, pairs[:, 1]]).sum(axis=1)
    variances = np.geomspace(0.003, 300, 200)[:, None]
    counts = np.stack([12 - fields.sum(axis=1), fields.sum(axis=1)])[:, None]
    weights = counts / variances + np.ptp(y) ** -2
    logs = ((fields @ y / variances) ** 2 / weights - np.log(weights)).sum(axis=0) / 2
    chances = special.softmax(
        logs + 2 * 0.3 * agreeing - 6 * np.log(variances) - y @ y / variances / 2
    )
    found = segment(image, dependence=0.3, eps=0.1, seed=1)
    assert found.names == ("mean[0]", "mean[1]", "variance")
    assert "dependence fixed at 0.3" in found.model
    assert abs(found.params[2] - (chances * variances).sum()) < 4 * found.mcse[2]


def test_a_large_image_whose_prior_has_few_cluster_moves():
    image, truth = noisy(96, 0.7, 0.35, classes=3)
    found = segment(image, 3, eps=0.25, seed=1, chains=2)
    assert found.converged
    assert (np.abs(found.params - [0, 1, 2, 0.35**2, 0.7]) < 4 * found.bse).all()
    assert (found.labels == truth).mean() > (np.clip(image.round(), 0, 2) == truth).mean()


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_bands_from_a_picture_a_raster_and_a_table(command, tmp_path):
    image, truth = _coloured(16)
    image, names = image.round().astype(np.uint8), ["red", "green", "blue"]
    Image.fromarray(image).save(tmp_path / "a.png")
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 16, 16, 3, dtype="float32") as file:
        file.write(np.moveaxis(image, -1, 0))
        file.descriptions = names
    places = dict(zip(("row", "col"), np.indices((16, 16)).reshape(2, -1) + 1, strict=True))
    columns = dict(zip(names, image.reshape(-1, 3).T, strict=True))
    pd.DataFrame(places | columns | {"remark": "seen", "spare": ""}).to_csv(
        tmp_path / "a.csv", index=False
    )
    options = "--classes", 3, "--dependence", 1, "--eps", 0.3, "--seed", 1, "--json", "--bands"
    for chosen in ([], ["red,blue"]):
        found = [
            command("segment", tmp_path / f"a.{end}", *options, *chosen)
            for end in ("png", "tif", "csv")
        ]
        assert (
            found[0].json["estimates"] == found[1].json["estimates"] == found[2].json["estimates"]
        )
        assert found[0].json["estimates"][1]["name"] == f"mean[0,{'blue' if chosen else 'green'}]"
    whole = command("segment", tmp_path / "a.png", "--out", tmp_path / "run", *options)
    assert (load(tmp_path / "run").labels == truth).all()
    assert not whole.json["provisional"]


def test_labels_are_written_when_the_budget_ends_in_the_burn_in(command, tmp_path):
    image, truth = noisy(32, 0.42, 0.9)
    with pytest.warns(ConvergenceWarning):
        found = segment(image, max_draws=10, seed=1)
    assert found.is_provisional
    assert "PROVISIONAL" in found.summary()
    assert np.isnan([*found.bse, *found.conf_int().ravel()]).all()
    assert (2 * found.labels - 1 == truth).mean() > (np.sign(image) == truth).mean()
    assert found.plot().axes
    np.savetxt(tmp_path / "in.csv", image, delimiter=",")
    ran = command("segment", tmp_path / "in.csv", "--max-draws", 10, "--labels", tmp_path / "a.png")
    assert ran.code == 3
    assert "Provisional" in Image.open(tmp_path / "a.png").text["Warning"]


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.arange(48.0).reshape(4, 4, 3), {"bands": True}, "follows from the others"),
        (np.arange(16.0).reshape(4, 4), {"bands": True}, "rows, columns, bands"),
        (np.arange(160.0).reshape(4, 4, 10), {"bands": True}, "from 1 to 8"),
        (np.arange(48.0).reshape(4, 4, 3), {"bands": ["4"]}, "no band '4'"),
        (np.dstack([np.eye(4), np.arange(16).reshape(4, 4)]), {"bands": True}, "in the band '1'"),
        (np.arange(16.0).reshape(4, 4), {"bands": 3}, "bands must be"),
        (np.arange(16.0).reshape(4, 4), {"dependence": -1}, "at least 0"),
        (np.arange(16.0).reshape(4, 4), {"dependence": np.nan}, "at least 0"),
    ],
)
def test_bad_input(image, options, message):
    with pytest.raises(InputError, match=message):
        segment(image, **options)
