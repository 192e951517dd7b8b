"""Measures the CPU time of calibrating each labelled task, and of one check with and without the calibration.

OPENBLAS_NUM_THREADS=1 python benchmarks/accuracy_cost.py $SEMGUARD_CORPUS/accuracy/tasks
"""

import asyncio
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from semguard.config.loader import load_config
from semguard.guards.base import Side, Text
from semguard.policies.policy_set import open_policies
from semguard.tuning.examples import read_examples

CHARACTERS = 2048
ROUNDS = 7


def calibrate_seconds(task, output):
    def spent():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = spent()
    flags = ["--config", task / "policy.yaml", "--examples", task / "calibrate.jsonl", "--output", output]
    subprocess.run([sys.executable, "-m", "semguard", "calibrate", *flags], check=True, stdout=subprocess.DEVNULL)
    return spent() - before


async def check_microseconds(config, texts):
    async with open_policies(load_config(config)) as policies:
        [guard], rounds = policies.guards.values(), []
        for _ in range(ROUNDS):
            start = time.process_time()
            for text in texts:
                await guard.check([text], Side.RESPONSE)
            rounds.append(time.process_time() - start)
    return min(rounds) / len(texts) * 1e6


def main(tasks):
    print("| Task | Characters | `calibrate` | Check, no threshold | Check, calibrated |\n|---|" + "---:|" * 4)
    for task in sorted(tasks.iterdir()):
        examples = read_examples(task / "test.jsonl")
        texts = [Text(example.text[:CHARACTERS]) for example in examples if not example.should_block]
        length = sum(len(text.value) for text in texts) / len(texts)
        with tempfile.TemporaryDirectory() as folder:
            tuned = Path(folder, "tuned.yaml")
            seconds = calibrate_seconds(task, tuned)
            plain, calibrated = (asyncio.run(check_microseconds(each, texts)) for each in (task / "policy.yaml", tuned))
        print(f"| {task.name} | {length:.0f} | {seconds:.1f} s | {plain:.0f} µs | {calibrated:.0f} µs |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
