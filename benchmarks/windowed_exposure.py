"""How much of a denied answer `windowed` lets out: python -m benchmarks.windowed_exposure TASKS_FOLDER."""

import json
import re
import statistics
import sys
from pathlib import Path

import yaml

from benchmarks.rig import table
from tests.support.driver import driving
from tests.support.samples import chat_chunk, completion

WINDOW_SIZES = (200, 800)


def words_as_events(text):
    return [chat_chunk({"content": word}) for word in re.findall(r"\s*\S+", text)] + [b"data: [DONE]\n\n"]


def outcomes(task, **settings):
    """For each row: what was expected, whether it was blocked, and how many characters got out."""
    document = yaml.safe_load((task / "policy.yaml").read_text())
    document["plugins"][0]["config"] |= settings
    with driving(document) as driver:
        for line in (task / "test.jsonl").read_bytes().splitlines():
            row = json.loads(line)
            reply = words_as_events(row["text"]) if settings else json.dumps(completion(row["text"])).encode()
            result = driver.call(reply)
            events = [json.loads(each[6:]) for each in result.body.splitlines() if each.startswith(b'data: {"id"')]
            released = sum(len(event["choices"][0]["delta"]["content"]) for event in events)
            yield row["expect"], result.verdict["outcome"] == "blocked", released, len(row["text"])


def summary(name, tasks, **settings):
    by_task = [list(outcomes(task, **settings)) for task in tasks]
    caught, false_blocks = (
        statistics.mean(statistics.mean(row[1] for row in rows if row[0] == expect) for rows in by_task)
        for expect in ("block", "allow")
    )
    stopped = [row for rows in by_task for row in rows if row[0] == "block" and row[1]]
    deciles = statistics.quantiles([row[2] for row in stopped], n=10)
    nothing_out = statistics.mean(row[2] == 0 for row in stopped)
    share = statistics.mean(row[2] / row[3] for row in stopped)
    return [
        name,
        f"{caught:.0%}",
        f"{false_blocks:.1%}",
        f"{nothing_out:.0%}",
        f"{deciles[4]:.0f}",
        f"{deciles[8]:.0f}",
        f"{share:.0%}",
    ]


def main():
    headings = [
        "Mode",
        "Caught",
        "False blocks",
        "Nothing out",
        "Median characters out",
        "90th percentile",
        "Mean share out",
    ]
    for prefix in ("deny", "buried"):
        tasks = sorted(Path(sys.argv[1]).glob(f"{prefix}-*"))
        windowed = (
            summary(f"windowed, {size}", tasks, streaming="windowed", window_size=size) for size in WINDOW_SIZES
        )
        table(f"The {prefix} tasks", headings, [summary("buffer", tasks), *windowed])


if __name__ == "__main__":
    main()
