"""Run the tutorials, and put their output and their pictures into the manual.

    .venv/bin/python scripts/tutorials.py [NAME ...]

The one with a cluster runs in namespaces of its own, which need root.
"""

import sys
import tempfile
from pathlib import Path

from PIL import Image

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from tutorial_runner import PAGES, follow, pictures_of


def main(names):
    for page in (page for page in PAGES if page.stem in names or not names):
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(follow(page, Path(folder)))
            for name in pictures_of(page):
                picture = Image.open(Path(folder, name)).convert("RGB")
                small = picture.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
                small.save(page.parent / name, optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
