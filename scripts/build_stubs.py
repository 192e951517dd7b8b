"""Builds the protobuf stubs from proto/: build_stubs.py [OUTPUT_FOLDER]."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# The module's path comes from the proto file's, and the top-level name `envoy` belongs to the Envoy package.
PACKAGE = "semguard/extproc/stubs"


def main() -> None:
    output = sys.argv[1] if len(sys.argv) > 1 else ROOT / "server"
    flags = [f"-I{PACKAGE}={ROOT / 'proto'}", f"--python_out={output}", f"--pyi_out={output}"]
    subprocess.run([sys.executable, "-m", "grpc_tools.protoc", *flags, f"{PACKAGE}/ext_proc.proto"], check=True)


if __name__ == "__main__":
    main()
