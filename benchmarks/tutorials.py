"""Run the code of the tutorials on real data as the manual prints it, and make their pictures."""

import argparse
import os
import re
import shutil
import subprocess
import tempfile
import textwrap
from contextlib import chdir
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"

# Each page, and the folder of real files that it needs.
FOLDERS = {"irac": "irac_rich", "m2": "m2", "omega_cen": "wfpc2_omegacen", "bulge": "bulge"}

# The command chooses this picture's name.
WRITTEN_AS = {"bulge_completeness.png": "built/completeness.png"}


def run_page(page: str, data: Path, pictures: Path) -> None:
    """Run the page's blocks in order in an empty folder, and keep the pictures that it shows."""
    text = (DOCS / f"{page}.rst").read_text(encoding="utf-8")
    blocks = re.findall(r"^\.\. code-block:: (sh|python)\n((?: .*\n|\n)+)", text, re.MULTILINE)
    names: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        shutil.copytree(data / FOLDERS[page], FOLDERS[page])
        for language, block in blocks:
            if language == "sh":
                subprocess.run(textwrap.dedent(block), shell=True, check=True)
            else:
                exec(textwrap.dedent(block), names)
        for name in re.findall(r"^\.\. figure:: (.+)", text, re.MULTILINE):
            shutil.copyfile(WRITTEN_AS.get(name, name), pictures / name)


def main() -> None:
    """Run the chosen pages."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--page", nargs="+", choices=list(FOLDERS), default=list(FOLDERS), help="default: all")
    add(
        "--data",
        type=Path,
        default=os.environ.get("EPSFASTROM_TEST_DATA"),
        help="folder of real files (default: $EPSFASTROM_TEST_DATA)",
    )
    add("--pictures", type=Path, required=True, help="folder whose pictures are made or replaced")
    options = parser.parse_args()
    for page in options.page:
        if options.data is None or not (options.data / FOLDERS[page]).is_dir():
            parser.error(f"{page} needs {FOLDERS[page]} in the folder given by --data")
    options.pictures.mkdir(parents=True, exist_ok=True)
    for page in options.page:
        print(f"== {page}", flush=True)
        run_page(page, options.data.resolve(), options.pictures.resolve())


if __name__ == "__main__":
    main()
