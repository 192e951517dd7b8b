"""Reads the Dockerfile."""

from tests.deploy.chart import ROOT


def instructions(keyword):
    lines = (ROOT / "Dockerfile").read_text().replace("\\\n", " ").splitlines()
    return [line.removeprefix(keyword).strip() for line in lines if line.startswith(f"{keyword} ")]
