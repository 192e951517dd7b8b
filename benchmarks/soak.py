"""Mixed traffic for a long time, to show leaks: python -m benchmarks.soak [SECONDS]."""

import asyncio
import random
import signal
import sys
import time
from collections import Counter

import psutil
import uvloop

from benchmarks.load import Connection
from benchmarks.rig import guarded, megabytes, module_server, table
from benchmarks.texts import rules
from tests.support.samples import MEDICAL_RULE

CLIENTS = 16
SAMPLES = 10
ALLOWED_GROWTH = 1.1
# Each kind of call, and how often it is picked.
MIX = {
    ("answer:2048", False): 60,
    ("answer:200000", False): 1,
    ("tokens:100:0", True): 10,
    ("denied", False): 10,
    ("denied", True): 10,
    ("oversized:nesting", False): 4,
    ("hold:100", True): 5,
}


async def one_call(port, counts):
    [(model, stream)] = random.choices(list(MIX), list(MIX.values()))
    async with Connection(port) as connection:
        if model.startswith("hold"):
            # This client vanishes in mid-stream.
            connection.send(model, stream=True)
            await connection.read_head()
        else:
            _, body = await connection.call(model, stream=stream)
            should_block = model.startswith(("denied", "oversized"))
            counts["denied texts delivered"] += should_block and (b"bad response" not in body or b"persist" in body)
    counts["calls"] += 1


async def soak(port, guard, seconds):
    counts, rows = Counter(), []
    process = psutil.Process(guard.process.pid)

    async def keep_calling(until):
        while time.monotonic() < until:
            await one_call(port, counts)

    for sample in range(1, SAMPLES + 1):
        # Reload under load, with one rule changed.
        guard.config.write_text(guard.config.read_text().replace("for children", "for young children", 1))
        guard.process.send_signal(signal.SIGHUP)
        until = time.monotonic() + seconds / SAMPLES
        await asyncio.gather(*(keep_calling(until) for _ in range(CLIENTS)))
        await asyncio.sleep(1.5)
        held = [round(guard.metric(name)) for name in ("semguard_open_calls", "semguard_held_bytes")]
        usage = [round(megabytes(guard)), process.num_fds(), process.num_threads(), *held]
        rows.append([round(sample * seconds / SAMPLES), counts["calls"], *usage, counts["denied texts delivered"]])
    return rows


def main():
    seconds = float(sys.argv[1]) if len(sys.argv) > 1 else 600
    settings = {"streaming": "windowed", "rules": {"deny_responses": [MEDICAL_RULE, *rules(99)]}}
    with module_server("upstream") as upstream, guarded(upstream, **settings) as (port, guard):
        rows = uvloop.run(soak(port, guard, seconds))
    headings = ["Seconds", "Calls", "MB", "Open files", "Threads", "Open calls", "Held bytes", "Denied texts delivered"]
    table("Soak", headings, rows)
    settled, last = rows[2], rows[-1]
    if last[2] > settled[2] * ALLOWED_GROWTH or last[3] > settled[3] + 2 or any(last[5:]):
        sys.exit("something leaked")


if __name__ == "__main__":
    main()
