"""sections.py DEFINITION FOLDER: write each section of a definition file into a file of its name."""

import re
import sys
import textwrap
from pathlib import Path

# spython rewrites %test for Docker and loses its quoting, so the sections are cut out as they stand.
_, *parts = re.split(r"^%(\w+)\n", Path(sys.argv[1]).read_text(), flags=re.MULTILINE)
folder = Path(sys.argv[2])
folder.mkdir()
for name, text in zip(parts[::2], parts[1::2]):
    (folder / name).write_text(textwrap.dedent(text).strip() + "\n")
