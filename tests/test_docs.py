import re
import shlex
from pathlib import Path

import pytest

from tests.support.stack import semguard

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_readme_config_blocks_the_readme_text(tmp_path):
    readme = PAGES[0].read_text()
    (tmp_path / "semguard.yaml").write_text(re.search(r"```yaml\n(.+?)```", readme, re.DOTALL)[1])
    command = shlex.split(re.search(r"^semguard (check .+)", readme, re.MULTILINE)[1])
    assert semguard(*command, cwd=tmp_path).returncode == 1
