"""The names that a report prints, and the curve that `--reference` means by any of them."""

import warnings
from typing import NamedTuple

from vp_sionna.results.curves import Series
from vp_sionna.results.markup import latex_text, markdown_text
from vp_sionna.results.row import Row
from vp_sionna.results.settings import MODEL_CHANNEL
from vp_sionna.results.titles import precoder_title, title_of


class Reference(NamedTuple):
    """A report compares each curve with this precoder on the same link, or with this one curve."""

    name: str
    """This is the precoder's label, or the curve's full name."""
    title: str
    """This is the same as a paper prints it."""


def paper_titles(curves: list[Series]) -> list[str]:
    """Return each curve's name as a paper prints it."""
    return [reference.title for reference in _references(curves)[len(curves) :]]


def find_reference(text: str, curves: list[Series]) -> Reference:
    """Return what `text` names, as a report in any of the formats prints it."""
    references = _references(curves)
    spellings = (
        [x.name for x in references],
        [x.title for x in references],
        [markdown_text(x.name) for x in references],
        [latex_text(x.title) for x in references],
    )
    for spelt in spellings:
        if text in spelt:
            return references[spelt.index(text)]
    names = list(dict.fromkeys(spellings[0]))
    raise ValueError(f"there is no curve {text!r} to compare with; choose from {names}")


def curve_to_compare(curve: Series, curves: list[Series], reference: Reference) -> int | None:
    """Return the number of that precoder's curve on the same link, or of the one so named."""
    names = [other.name for other in curves]
    labelled = [n for n, other in enumerate(curves) if other.label == reference.name]
    if not labelled:
        return names.index(reference.name)
    rivals = [
        n
        for n in labelled
        if curves[n].user == curve.user and _share_a_link(curves[n].rows[0], curve.rows[0])
    ]
    if not rivals:
        message = f"{curve.name!r} has no gap, as {reference.name!r} lacks its link"
        warnings.warn(message, stacklevel=3)
        return None
    if len(rivals) == 1:
        return rivals[0]
    if reference.name in names:
        return names.index(reference.name)
    raise ValueError(
        f"{reference.name!r} stands for several curves on a link; choose from "
        f"{[names[n] for n in rivals]}"
    )


def _references(curves: list[Series]) -> list[Reference]:
    """Return the precoder of each curve, and then each curve itself.

    A title that could mean two of them, as that of both "fse" and "fse:T=3", yields to the name.
    """
    references = [Reference(x.label, precoder_title(x.label, x.rows)) for x in curves]
    references += [Reference(x.name, title_of(x)) for x in curves]

    def is_ambiguous(own: Reference) -> bool:
        return any(x.name != own.name and own.title in (x.name, x.title) for x in references)

    return [Reference(x.name, x.name) if is_ambiguous(x) else x for x in references]


def _share_a_link(*rows: Row) -> bool:
    """Return whether the rows' links agree. A user's model records none, so it agrees with all."""
    links = {row.link for row in rows if row.users is not None}
    channels = {
        row.defined.channel if row.channel == MODEL_CHANNEL else row.channel for row in rows
    }
    return len(links) < 2 and len(channels - {""}) < 2
