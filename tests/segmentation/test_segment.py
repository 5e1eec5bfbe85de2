"""Segmentation by a hidden Ising or Potts model."""

import json

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from segment_systems import noisy, small
from systems import assert_matches

from distmcml import ConvergenceWarning, InputError, segment
from distmcml.segmentation import inference


@pytest.mark.parametrize("noise", [0.1, 0.2, 0.35, 1.0])
def test_a_small_image_has_the_enumerated_posterior(noise):
    image, means, bright = small(noise)
    result = segment(image, eps=0.1, seed=1)
    assert_matches(result, means)
    np.testing.assert_allclose(result.probabilities[..., 1], bright, atol=0.02)


def test_without_the_weight_a_rare_mode_is_missed(monkeypatch):
    """0.08% of this posterior has no classes. That moves the variance by several errors."""
    monkeypatch.setattr(inference, "may_matter", lambda *_: False)
    image, means, _ = small(0.35)
    assert sum(segment(image, seed=seed).mc_region().contains(means) for seed in range(6)) < 4


def test_the_example_of_atchade_et_al():
    image, truth = noisy(64, 0.4, 0.5)
    result = segment(image, eps=0.15, seed=2)
    assert result.converged
    assert (np.abs(result.params - [-1, 1, 0.25, 0.4]) < 4 * result.bse).all()
    wrong = (2 * result.labels - 1 != truth).mean()
    assert wrong < 0.75 * (np.sign(image) != truth).mean()
    assert wrong == pytest.approx(1 - result.probabilities.max(axis=2).mean(), rel=0.4)


def test_three_classes_on_a_region_and_two_seeds():
    image, truth = noisy(32, 0.9, 0.3, classes=3)
    image[:8, :8] = np.nan
    one, two = (segment(image, 3, eps=0.15, seed=seed) for seed in (3, 4))
    assert (np.abs(one.params - [0, 1, 2, 0.09, 0.9]) < 4 * one.bse).all()
    assert (np.abs(one.params - two.params) < 4 * np.hypot(one.mcse, two.mcse)).all()
    assert (np.isnan(one.labels) == np.isnan(image)).all()
    assert (one.labels == truth)[8:].mean() > (np.clip(image.round(), 0, 2) == truth)[8:].mean()


def test_the_command_reads_a_picture_and_writes_the_maps(command, tmp_path):
    image, truth = noisy(24, 0.35, 0.3)
    Image.fromarray((128 + 50 * image).astype(np.uint8)).save(picture := tmp_path / "in.png")
    common = "segment", picture, "--eps", 0.3, "--seed", 5
    first = command(*common, "--labels", tmp_path / "a.png", "--json")
    command(*common, "--labels", tmp_path / "a.csv", "--probabilities", tmp_path / "p.csv")
    assert first.json["estimates"][-1]["name"] == "dependence"
    labels, table = np.loadtxt(tmp_path / "a.csv", delimiter=","), pd.read_csv(tmp_path / "p.csv")
    assert (2 * labels - 1 == truth).mean() > 0.99
    assert (np.asarray(Image.open(tmp_path / "a.png"))[..., 0] == 255 * labels).all()
    assert (labels[table["row"] - 1, table["col"] - 1] == (table["p[1]"] > table["p[0]"])).all()
    assert command(*common, "--labels", tmp_path / "a.csv").code == 2
    assert "as text or as .png" in command(*common, "--labels", tmp_path / "a.pgm").err


def test_a_budget_ends_the_run():
    with pytest.warns(ConvergenceWarning, match="budget of draws"):
        result = segment(noisy(16, 0.3, 0.4)[0], max_draws=500, seed=6)
    assert "NOT CONVERGED" in result.summary()
    assert json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("image", "classes", "message"),
    [
        (np.eye(4) + 1e-9 * np.arange(4), 2, "only 2 grey level"),
        (np.arange(48).reshape(4, 4, 3), 2, "colour image"),
        (np.eye(4), 2, "only 2 grey level"),
        (np.arange(16).reshape(4, 4), 1, "at least 2"),
        (np.arange(99).reshape(9, 11), 40, "from 2 to 32"),
        ([["a", "b"], ["c", "a"]], 2, "not a usable number"),
        ("missing.png", 2, "cannot be read as an image: No such file"),
    ],
)
def test_bad_input(image, classes, message):
    with pytest.raises(InputError, match=message):
        segment(image, classes)
