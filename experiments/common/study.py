"""What the experiment scripts share: their flags, and where their figures and tables go."""

import argparse
import dataclasses
import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import vp_sionna as vp

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"


@dataclasses.dataclass
class Study:
    """One run of one or more scripts. A full run rewrites its figures and tables in docs/."""

    quick: bool
    folder: Path
    updates_docs: bool
    claims: list[tuple[str, str, str, str]] = dataclasses.field(default_factory=list)

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def sweep(self, name: str, curves: Any, snr_db: Any = None, **options: Any) -> vp.Results:
        """`vp.sweep` into a fresh CSV file; in quick mode a token one."""
        if self.quick:
            options |= {"mode": "graph", "max_vectors": 16, "batch_size": 16}
            snr_db = None if snr_db is None else np.ravel(snr_db)[[0, -1]]
        out = self.folder / f"{name}.csv"
        return vp.sweep(curves, snr_db, out=out, overwrite=True, progress=False, **options)

    def claim(
        self,
        name: str,
        published: float,
        ours: Sequence[float],
        digits: int = 2,
        share: bool = False,
    ) -> None:
        """Note a published number beside ours, which is (value,) or (value, low, high)."""
        difference = (
            f"{ours[0] / published - 1:+.1%}" if share else f"{ours[0] - published:+z.{digits}f}"
        )
        self.claims.append((name, f"{published:g}", with_interval(ours, f".{digits}f"), difference))

    def figure(self, name: str, figure: Figure) -> None:
        folders = [self.folder]
        if self.updates_docs:
            folders.append(DOCS / "figures")
        for folder in folders:
            folder.mkdir(exist_ok=True)
            figure.savefig(folder / f"{name}.png", dpi=130)

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
        print(f"\n{name}\n{text}", flush=True)
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        if self.updates_docs:
            put_in_docs(name, text)


def put_in_docs(name: str, table: str) -> None:
    """Replace the table between the markers of that name, on whichever page has them."""
    marked = _marked(name)
    for page in _pages():
        text = page.read_text(encoding="utf-8")
        if marked.search(text):
            page.write_text(marked.sub(lambda m: m[1] + table + m[3], text), encoding="utf-8")


def _pages() -> list[Path]:
    return [ROOT / "README.md", *DOCS.glob("*.md")]


def _marked(name: str) -> re.Pattern[str]:
    return re.compile(rf"(<!-- table: {name} -->\n)(.*?)(<!-- end -->)", re.DOTALL)


def with_interval(value: Sequence[float], form: str = ".2f") -> str:
    if value[0] != value[0]:
        return "not reached"
    interval = f" ({value[1]:{form}} to {value[2]:{form}})" if len(value) == 3 else ""
    return f"{value[0]:{form}}{interval}"


def panels(count: int = 1) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(5.6 * count, 4.4), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def main(*scripts: Callable[[Study], None]) -> None:
    """Run `scripts` with the command line's flags."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--quick", action="store_true", help="a token run that leaves docs/ alone")
    parser.add_argument("--out", type=Path, help="write only to this folder and leave docs/ alone")
    flags = parser.parse_args()
    folder = flags.out or ROOT / "results" / ("quick" if flags.quick else "full")
    folder.mkdir(parents=True, exist_ok=True)
    study = Study(flags.quick, folder, updates_docs=not (flags.quick or flags.out))
    for script in scripts:
        started = time.monotonic()
        script(study)
        print(f"{script.__module__}: {time.monotonic() - started:.0f} s", flush=True)
    for claim in study.claims:
        print("{}: published {}, ours {}, difference {}".format(*claim))
    print(f"Results are in {folder}")
