"""Tables in Markdown and LaTeX, in which users' text stays text."""

import re

_LATEX_WORDS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\N{GREEK SMALL LETTER ZETA}": r"$\zeta$",
    "\N{GREEK SMALL LETTER GAMMA}": r"$\gamma$",
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    # After a row's end, these would be taken for its arguments.
    **{mark: f"{{{mark}}}" for mark in "[*"},
}


def markdown_text(text: str) -> str:
    """Escape `text` for a cell in Markdown."""
    return re.sub(r"([\\`*_\[\]<>|$~&])", r"\\\1", text)


def latex_text(text: str) -> str:
    """Escape `text` for a cell in LaTeX."""
    return "".join(_LATEX_WORDS.get(mark, mark) for mark in text)


def as_markdown(table: list[list[str]]) -> str:
    """Write a table whose first line is its header, and whose first column holds names."""
    lines = [[markdown_text(cell) for cell in line] for line in table]
    lines.insert(1, ["---", *["---:"] * (len(table[0]) - 1)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def as_latex(table: list[list[str]]) -> str:
    """Write the same kind of table as a `tabular`."""

    def with_minus_signs(cell: str) -> str:
        return re.sub(r"-(?=\d)", "$-$", cell)

    lines = [[latex_text(cell) for cell in table[0]]]
    lines += [[latex_text(name), *map(with_minus_signs, cells)] for name, *cells in table[1:]]
    header, *body = (" & ".join(line) + r" \\" for line in lines)
    start = rf"\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}"
    return "\n".join([start, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}"])
