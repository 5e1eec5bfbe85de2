"""Shows that a change to the code changed no number.

    python scripts/gate.py record FILE [WORD ...]    before the change
    python scripts/gate.py check FILE [WORD ...]     after it

Words choose the jobs whose names have one of them. The last bit of a sum may differ between
machines and versions of NumPy, so record and check on the same.
"""

import argparse
import hashlib
import json
import sys
import time
import warnings
from collections import Counter
from dataclasses import astuple
from pathlib import Path
from unittest import mock

from gate_jobs import all_jobs

from distmcml import InputError
from distmcml.engine.digests import digest_request
from distmcml.engine.run import RunInfo
from distmcml.engine.scheduler import Scheduler
from distmcml.runs.codec import ObjectCodec

BUDGET_SECONDS = 1e6


class Untimed(ObjectCodec):
    """All that a run folder would hold of a result, but for its times."""

    def encode_other(self, value):
        if isinstance(value, RunInfo):
            return [value.seed, value.chains, value.rounds]
        return super().encode_other(value)


def digest(*parts):
    found = hashlib.sha256()
    for part in parts:
        is_blob = isinstance(part, bytes | memoryview)
        found.update(part if is_blob else json.dumps(part, sort_keys=True).encode())
    return found.hexdigest()[:16]


def observe(job):
    """A job's answer, its stored form, its reports of progress, and which forecasts came true."""
    reports, forecasts, expected = [], [], None
    clock, advance = time.perf_counter, Scheduler.advance

    def now():
        return clock() + 2 * BUDGET_SECONDS * (len(reports) >= (job.deadline or float("inf")))

    def watching(pool, requests):
        nonlocal expected
        forecasts.append(expected and expected.matches(digest_request(requests[0])))
        expected = digest_request(requests[1]) if requests[1:] else None
        return advance(pool, requests)

    budget = {"max_time": BUDGET_SECONDS} if job.deadline else {}
    with (
        job.patched(),
        mock.patch("time.perf_counter", now),
        mock.patch.object(Scheduler, "advance", watching),
    ):
        try:
            result = job.call(**budget, engine="threads", workers=1, progress=reports.append)
        except InputError as error:
            return {"answer": {"stop": {"reason": "refused", "message": str(error)}}}
    codec = Untimed()
    return {
        "answer": {key: value for key, value in result.to_dict().items() if key != "run"},
        "stored": digest(codec.encode(result), *codec.blobs),
        "rounds": len(forecasts),
        "forecasts": digest(forecasts),
        "progress": digest([repr(astuple(report)) for report in reports]),
    }


def differences(before, after, path=""):
    if isinstance(before, dict) and isinstance(after, dict):
        for key in sorted(before.keys() | after.keys()):
            yield from differences(before.get(key), after.get(key), f"{path}/{key}")
    elif before != after:
        yield f"  {path}: {before!r:.200} is now {after!r:.200}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=("record", "check"))
    parser.add_argument("file", type=Path)
    parser.add_argument("words", nargs="*")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    jobs = {
        name: job
        for name, job in all_jobs().items()
        if not given.words or any(word in name for word in given.words)
    }
    if not jobs:
        parser.error("no job has such a name")
    recorded = json.loads(given.file.read_text()) if given.action == "check" else {}
    found, changed = {}, 0
    for name, job in jobs.items():
        began = time.perf_counter()
        found[name] = json.loads(json.dumps(observe(job)))
        if given.action == "record":
            reason = found[name]["answer"]["stop"]["reason"]
            print(f"{time.perf_counter() - began:5.1f} s  {name}: {reason}", flush=True)
        elif lines := list(differences(recorded.get(name), found[name])):
            changed += 1
            print(name, *lines[:8], sep="\n", flush=True)
    reasons = Counter(record["answer"]["stop"]["reason"] for record in found.values())
    print(f"{len(found)} jobs:", ", ".join(f"{n} {word}" for word, n in reasons.most_common()))
    if given.action == "record":
        given.file.write_text(json.dumps(found))
    else:
        print(f"{changed} changed")
    return int(changed > 0)


if __name__ == "__main__":
    sys.exit(main())
