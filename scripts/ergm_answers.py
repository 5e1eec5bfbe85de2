"""Store the statistics that R's statnet packages give for the formulas of tests/ergm_cases.py.

Usage: scripts/run ergm_answers RSCRIPT. It needs ergm, ergm.count, ergm.multi and tergm.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from ergm_cases import FORMULAS, data_of, terms_of

HERE = Path(__file__).parent
STORED = HERE.parent / "tests" / "stored" / "ergm_answers.json"


def main(rscript):
    cases = {
        kind: {name: x for name, x in data_of(kind).items() if x is not None}
        | {"terms": terms_of(kind)}
        for kind in FORMULAS
    }
    with tempfile.TemporaryDirectory() as folder:
        asked, answered = Path(folder, "cases.json"), Path(folder, "answers.json")
        asked.write_text(json.dumps(cases, default=lambda matrix: matrix.tolist()))
        subprocess.run([rscript, HERE / "ergm_answers.R", asked, answered], check=True)
        answers = json.loads(answered.read_text())
    lines = [
        json.dumps({"kind": kind, "term": term, **answer})
        for kind, terms in answers.items()
        for term, answer in terms.items()
    ]
    STORED.write_text("[\n" + ",\n".join(lines) + "\n]\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
