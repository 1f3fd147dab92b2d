from tamp.report.figures import style


def test_users_text_starts_no_formula_and_hides_no_legend_entry(tmp_path):
    figure = style.new_figure(2, 2)
    axes = figure.add_subplot()
    axes.plot([0, 1], label=style.plain("_$\\oops$ 道\x00"))
    assert len(axes.legend().get_texts()) == 1
    png, pdf = style.save(figure, tmp_path / "a.b", ("png", "pdf"))
    assert (png.name, png.read_bytes()[1:4]) == ("a.b.png", b"PNG")
    assert b"/Type3" not in pdf.read_bytes()
