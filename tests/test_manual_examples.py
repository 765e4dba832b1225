"""The Python examples of the README and the manual run. A page's examples are one script."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from qmrifit.simulate import Scanner

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
}


@pytest.mark.parametrize("page", sorted({"usage.md", *EXAMPLES}))
def test_the_examples_of_a_page(tmp_path, page):
    scanner = Scanner(tmp_path / "data", shape=(12, 14, 12), snr=100)
    scanner.vfa(), scanner.tb1afi()
    (tmp_path / "example.py").write_text("\n\n".join(EXAMPLES[page]), "utf-8")
    done = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    # A comment after print() promises its output.
    for promised in re.findall(r"^print\(.*\)  # prints (.*)$", "\n".join(EXAMPLES[page]), re.M):
        assert promised in done.stdout.splitlines()
