import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

from tamp import TampWarning
from tamp.report.figures import style


def test_users_text_starts_no_formula_and_hides_no_legend_entry(tmp_path):
    figure = style.new_figure(2, 2)
    axes = figure.add_subplot()
    axes.plot([0, 1], label=style.plain("_$\\oops$ é\x00"))
    assert len(axes.legend().get_texts()) == 1
    png, pdf = style.save(figure, tmp_path / "a.b", ("png", "pdf"))
    assert (png.name, png.read_bytes()[1:4]) == ("a.b.png", b"PNG")
    assert b"/Type3" not in pdf.read_bytes()


def write_font(path, letter):
    """A font whose only letter is a triangle."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((500, 900))
    pen.lineTo((1000, 0))
    pen.closePath()
    font = FontBuilder(1000)
    font.setupGlyphOrder([".notdef", "letter"])
    font.setupCharacterMap({ord(letter): "letter"})
    font.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "letter": pen.glyph()})
    font.setupHorizontalMetrics(dict.fromkeys((".notdef", "letter"), (1000, 0)))
    font.setupHorizontalHeader(ascent=900, descent=-100)
    font.setupNameTable({"familyName": "Triangle", "styleName": "Regular", "psName": "Triangle"})
    font.setupOS2()
    font.setupPost()
    font.save(path)
    return str(path)


@pytest.mark.filterwarnings("error::tamp.TampWarning")
def test_a_chinese_name_gets_an_installed_font_or_a_warning(tmp_path, monkeypatch):
    (tmp_path / "damaged.ttf").write_text("no font")
    installed = [str(tmp_path / "damaged.ttf")]
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: installed)
    monkeypatch.setattr(font_manager.fontManager, "ttflist", [*font_manager.fontManager.ttflist])

    def figure():
        figure = style.new_figure(2, 1)
        figure.add_subplot().set_yticks([0], ["a 道"])
        return figure

    with pytest.warns(TampWarning, match="empty boxes"):
        boxes = style.render(figure())
    installed.append(write_font(tmp_path / "triangle.ttf", "道"))
    png, pdf = style.save(figure(), tmp_path / "name", ("png", "pdf"))
    assert png.read_bytes() != boxes
    assert b"Triangle" in pdf.read_bytes()
