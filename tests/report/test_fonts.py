import warnings

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

from fedepo.report import canvas, fonts


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    """A system with a damaged font, and one whose only character is 北, drawn as a triangle."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((450, 800))
    pen.lineTo((900, 0))
    pen.closePath()
    glyphs = {".notdef": TTGlyphPen(None).glyph(), "north": pen.glyph()}
    font = FontBuilder(1000)
    font.setupGlyphOrder(list(glyphs))
    font.setupCharacterMap({ord("北"): "north"})
    font.setupGlyf(glyphs)
    font.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "North", "styleName": "Regular", "psName": "North"})
    font.setupOS2()
    font.setupPost()
    font.save(tmp_path / "north.ttf")
    (tmp_path / "damaged.ttf").write_text("no font")
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: map(str, tmp_path.iterdir()))
    monkeypatch.setattr(font_manager.fontManager, "ttflist", font_manager.fontManager.ttflist[:])
    yield
    fonts._families_with.cache_clear()
    fonts._warn_once.cache_clear()


def drawn(names, form):
    with warnings.catch_warnings(record=True, action="always") as caught, canvas.house_style():
        figure, (axes,) = canvas.panels(1, 1.7)
        canvas.by_name(axes, names)
        content = canvas.render(figure, [form])[form]
    return content, [str(each.message) for each in caught]


def test_a_name_is_drawn_in_an_installed_font_that_has_it():
    content, said = drawn(["北 1", "Zürich"], "pdf")
    assert b"+North" in content and not said


def test_a_name_that_no_font_has_draws_one_warning_and_none_for_svg():
    assert drawn(["南"], "svg")[1] == []
    (said,) = drawn(["南"], "png")[1] + drawn(["西"], "pdf")[1]
    assert "no installed font" in said
