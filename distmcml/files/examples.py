"""The data sets that come with the package."""

from pathlib import Path
from typing import NamedTuple

from distmcml.errors import InputError
from distmcml.files.atomic import open_new, require_writable

PREFIX = "example:"
_PADGETT = "Padgett; Breiger and Pattison (1986); from the Python package uunet, Apache 2.0."


class Example(NamedTuple):
    """A bundled data set, with a command that uses it and its credit."""

    file: str
    command: str
    description: str
    credit: str


EXAMPLES = {
    "hopkins": Example(
        "hopkins.csv",
        "fit autologistic {}",
        "Herb remains on a 40 x 40 grid of burnt savanna; 1 where the cover class is above 0.",
        "Hopkins (1965), as given by Upton and Fingleton (1985); from the R package spData, CC0.",
    ),
    "karate": Example(
        "karate.graphml",
        "walk {} --features degree,clustering,club",
        "Ties among the 34 members of a karate club, and the side that each took when it split.",
        "Zachary (1977); from the Python package NetworkX, BSD 3-clause.",
    ),
    "flomarriage": Example(
        "flomarriage.graphml",
        "fit ergm {} --formula \"edges + nodecov('wealth') + triangle\"",
        "Marriages among 16 families of Renaissance Florence, with their wealth.",
        _PADGETT,
    ),
    "flobusiness": Example(
        "flobusiness.graphml",
        'fit ergm {} --formula "edges + kstar(2:3) + triangle"',
        "Business ties among the same families.",
        _PADGETT,
    ),
    "epilepsy": Example(
        "tutorials/epilepsy.csv",
        'fit glmm {} --family poisson --formula "seizures ~ treatment + (1|patient)"',
        "Seizures of 59 patients before each of four visits, in a trial of progabide.",
        "Thall and Vail (1990); from the Python package statsmodels, BSD 3-clause.",
    ),
}


def save_tutorial_files(folder: str) -> list[Path]:
    """Copies them into `folder`. One that is there already is kept, if it is the same."""
    sources = sorted((Path(__file__).parent / "data" / "tutorials").iterdir())
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}. Choose another.") from None
    targets = {Path(folder, source.name): source.read_bytes() for source in sources}
    new = [
        path
        for path, content in targets.items()
        if not (path.is_file() and path.read_bytes() == content)
    ]
    for path in new:
        require_writable(path)
    for path in new:
        with open_new(path) as stream:
            stream.write(targets[path])
    return list(targets)
