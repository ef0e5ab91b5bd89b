"""What the studies share: stored partial results, timing and tables."""

import itertools
import json
import math
import time
from pathlib import Path

OUTPUT = Path(__file__).parent / "output"


def resumable(study, keys, compute):
    """Yield ``compute(key)`` for each key, reusing what an earlier run of the study stored.

    Keys and results must be plain JSON. Delete ``output/<study>.jsonl`` to start afresh.
    """
    OUTPUT.mkdir(exist_ok=True)
    path = OUTPUT / f"{study}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    stored = {json.dumps(entry["key"]): entry["result"] for entry in map(json.loads, lines)}
    for key in keys:
        if json.dumps(key) not in stored:
            line = json.dumps({"key": key, "result": compute(key)})
            with path.open("a") as file:
                file.write(line + "\n")
            stored[json.dumps(key)] = json.loads(line)["result"]
        yield stored[json.dumps(key)]


def timed(call, clock=time.process_time):
    """Return a call's result and its seconds, by default of CPU time."""
    start = clock()
    result = call()
    return result, clock() - start


def percent(hits, total):
    """Write a share with its Monte Carlo standard error, in percent."""
    if not total:
        return "-"
    share = hits / total
    return f"{100 * share:.1f} ± {100 * math.sqrt(share * (1 - share) / total):.1f}"


def print_table(header, rows):
    """Print a Markdown table."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(str(cell).replace("|", r"\|") for cell in row) + " |", flush=True)
    print()
