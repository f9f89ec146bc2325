"""Finds installed fonts for the characters that Matplotlib's own lacks, such as Chinese ones."""

import warnings
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_DEFAULT = "DejaVu Sans"


def add_fallbacks(figure: Figure) -> bool:
    """Let a figure's texts fall back on such fonts, and say whether any had to."""
    texts = figure.findobj(Text)
    characters = frozenset("".join(text.get_text() for text in texts)) - {"\n"}
    if missing := _lacking(font_manager.get_font(font_manager.findfont(_DEFAULT)), characters):
        for text in texts:
            text.set_fontfamily([_DEFAULT, *_families_with(missing)])
    return bool(missing)


def _lacking(font: FT2Font, characters: frozenset[str]) -> frozenset[str]:
    return frozenset(each for each in characters if not font.get_char_index(ord(each)))


@cache
def _families_with(missing: frozenset[str]) -> tuple[str, ...]:
    families = []
    # The system's own list, since Matplotlib's cache misses a font that was installed after it.
    for path in sorted(font_manager.findSystemFonts()):
        with suppress(RuntimeError, OSError):  # a font that Matplotlib cannot use
            font = FT2Font(path)
            left = _lacking(font, missing)
            # macOS hides fonts behind a dot, among them one that draws a box for every character.
            if left != missing and not font.family_name.startswith("."):
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                missing = left
        if not missing:
            break
    else:
        _warn_once()
    return tuple(families)


@cache
def _warn_once() -> None:
    warnings.warn(
        "some names have characters that no installed font has, and show as boxes in the PNG and "
        "PDF figures. Install a font for them, such as Noto Sans CJK, and run `fedepo report` on "
        "the folder. The page and the SVG figures are not affected.",
        stacklevel=1,
    )
