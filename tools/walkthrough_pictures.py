"""Run the code of docs/walkthrough.md, and keep the pictures that it draws."""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from torchbms.cli import main

DOCS = Path(__file__).resolve().parent.parent / "docs"


def run_page(page: Path) -> None:
    """Python blocks share one namespace; commands run where they start with a `$` prompt."""
    namespace: dict[str, object] = {}
    blocks = re.findall(r"```(python|console)\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    for language, code in blocks:
        if language == "python":
            exec(code, namespace)
        for command in re.findall(r"^\$ torchbms (.*)", code.replace("\\\n", ""), re.M):
            assert main(shlex.split(command)) == 0, command


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        run_page(DOCS / "walkthrough.md")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "figures")
