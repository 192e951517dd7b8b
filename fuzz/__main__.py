"""python -m fuzz TARGET SECONDS. An input that fails is saved under build/fuzz/."""

import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["semguard"]):
    from fuzz.seeds import seeds
    from fuzz.targets import TARGETS


def main():
    target, seconds = sys.argv[1:]
    folder = Path("build/fuzz", target)
    folder.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds(target)):
        (folder / f"seed-{number}").write_bytes(seed)
    flags = [f"-max_total_time={seconds}", "-max_len=4096", "-timeout=5", f"-artifact_prefix={folder}-", "-verbosity=0"]
    atheris.Setup([sys.argv[0], *flags, "-print_final_stats=1", str(folder)], TARGETS[target])
    atheris.Fuzz()


main()
