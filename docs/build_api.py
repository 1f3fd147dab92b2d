"""Build the API reference with pdoc: `python docs/build_api.py [FOLDER]`.

It fails if pdoc has anything to complain of, or if an exported name is missing or has no docstring.
"""

import inspect
import sys
import warnings
from importlib import import_module
from pathlib import Path

import pdoc
import pdoc.render

PACKAGES = [
    f"tamp.{name}" for name in ("data", "perception", "fitting", "scheduler", "pipeline", "report")
]


def main(out: Path) -> None:
    warnings.filterwarnings("error", module="pdoc")
    pdoc.render.configure(docformat="google", show_source=False)
    pdoc.pdoc("tamp", *PACKAGES, output_directory=out)
    faults = []
    for package in map(import_module, PACKAGES):
        page = (out / f"{package.__name__.replace('.', '/')}.html").read_text(encoding="utf-8")
        for name in package.__all__:
            text = inspect.getdoc(getattr(package, name)) or f"{name}("
            # A dataclass with no docstring is given its signature as one.
            if f'id="{name}"' not in page or text.startswith(f"{name}("):
                faults.append(f"{package.__name__}.{name} is not documented")
    if faults:
        sys.exit("\n".join(faults))
    print(out / "index.html")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "build/api"))
