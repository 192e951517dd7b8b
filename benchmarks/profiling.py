"""Where a guard's event loop spends its time, by py-spy, which needs the right to trace that process."""

import re
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

# A sample belongs to the first part that matches its innermost frame in semguard.
_PARTS = {
    "Tokenising": r"_tokenise",
    "Pooling token vectors": r"embeddings/(static|base)",
    "Normalising": r"embeddings/normalise",
    "Similarities and thresholds": r"guards/|stores/",
    "Parsing JSON and finding text": r"formats/",
    "Metrics": r"telemetry/",
    "Envoy's messages": r"extproc/messages",
    "The exchange": r"exchange/|config/|policies/|paths",
    "gRPC and the event loop": r"",
}


@contextmanager
def sampling(pid, seconds):
    """Gives a list that holds (part, share), largest first, once the block has ended."""
    shares, samples = [], Counter()
    with tempfile.NamedTemporaryFile("r") as output:
        flags = f"record --pid {pid} --duration {seconds} --rate 300 --nonblocking --format raw --output {output.name}"
        with subprocess.Popen([Path(sys.executable).with_name("py-spy"), *flags.split()], stdout=subprocess.DEVNULL):
            yield shares
        for line in output:
            stack, count = line.rsplit(" ", 1)
            if ours := [frame for frame in stack.split(";") if "semguard/" in frame]:
                samples[next(part for part, pattern in _PARTS.items() if re.search(pattern, ours[-1]))] += int(count)
    shares += [(part, count / samples.total()) for part, count in samples.most_common()]
