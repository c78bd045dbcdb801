"""Run the README's example, and copy two figures of its report here."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

README = Path(__file__).resolve().parents[2] / "README.md"

if __name__ == "__main__":
    example = re.findall(r"^```python\n(.*?)^```", README.read_text("utf-8"), re.M | re.S)[0]
    here = Path.cwd()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        exec(example, {})
        for drawn, kept in (("response", "governor"), ("safe-set", "safe-set")):
            shutil.copy(f"results/stage/figures/{drawn}.png", here / f"{kept}.png")
