"""Each tutorial needs no step that it does not give, and prints what it shows."""

import pytest
from conftest import require
from machines import can_make_machines
from tutorial_runner import PAGES, follow, pictures_of, starts_ray, words_of


def assert_followed(page, folder):
    assert words_of(follow(page, folder)) == words_of(page.read_text()), "run scripts/tutorials.py"
    for name in pictures_of(page):
        assert (folder / name).is_file()
        assert (page.parent / name).is_file()


@pytest.mark.parametrize("page", [x for x in PAGES if not starts_ray(x)], ids=lambda x: x.stem)
def test_a_tutorial_runs(page, tmp_path):
    assert_followed(page, tmp_path)


@pytest.mark.parametrize("page", list(filter(starts_ray, PAGES)), ids=lambda x: x.stem)
def test_a_tutorial_with_a_cluster_runs(page, tmp_path, isolated):
    require(can_make_machines(), "needs the right to make namespaces")
    assert_followed(page, tmp_path)
