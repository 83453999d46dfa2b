import hashlib
import re
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import seqdesign as sd
from seqdesign.cli.main import main
from seqdesign.inference.validation import Validation
from seqdesign.report.page import render
from tests.helpers import flat, plane, standard, unknown, warned

NASTY = "<script>alert('$x^{$')</script>\"&"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def campaign():
    model = standard("a", NASTY)
    model.parameter(f"p{NASTY}", sd.Normal(mean=0, std=0.01))
    model.surrogate(f"y{NASTY}", plane, inputs=["a", NASTY])
    model.function(f"g{NASTY}", lambda y, p: y + p, inputs=[f"y{NASTY}", f"p{NASTY}"])
    campaign = sd.Campaign(model, sd.Failure(f"g{NASTY}"))
    campaign.run()
    campaign.fail(campaign.ask()[0].id, NASTY)
    return campaign


def test_the_report_is_self_contained_in_order_and_keeps_names_as_text(campaign):
    page = Page(render(campaign, NASTY))
    assert "script" not in page.tags and f"P(g{NASTY} <= 0) = 1.3" in page.text
    assert len(page.sources) >= 4 and all(source.startswith("data:") for source in page.sources)
    order = [
        "95% interval",
        "Why it",
        "Warnings",
        "What was not looked at",
        "Where it fails",
        "Why believe",
        "Independent checks",
        "uncertainty remains",
        "What was spent",
        "Every experiment",
        "Seed and",
    ]
    assert sorted(order, key=page.text.index) == order


def test_a_report_before_any_result_says_so():
    text = Page(render(sd.Campaign(flat(plane), sd.Failure("g")), "empty")).text
    assert "is not known yet" in text and "interim" in text


def test_notebook_displays_keep_names_as_text(campaign):
    for shown in (campaign.model, campaign.estimate(), campaign.result()):
        page = Page(shown._repr_html_())
        assert "script" not in page.tags and NASTY in page.text


def test_pictures_draw_the_data_on_the_axes_given(campaign):
    ax = Figure().subplots()
    assert sd.plot.convergence(campaign, ax=ax) is ax
    assert list(ax.lines[0].get_ydata()) == [row["value"] for row in campaign.history]
    for inputs in (["a"], ["a", NASTY]):
        ax = sd.plot.surrogate(campaign, f"y{NASTY}", inputs=inputs, ax=Figure().subplots())
        runs = [e.inputs["a"] for e in campaign.experiments if e.state == "done"]
        assert list(ax.lines[-1].get_xdata()) == runs
        ax.figure.draw_without_rendering()


def test_a_picture_that_cannot_be_drawn_says_what_to_use():
    estimate = sd.estimate(flat(plane, vectorized=True), sd.Failure("g"), sd.MonteCarlo())
    for draw in (sd.plot.levels, sd.plot.distribution):
        with pytest.raises(sd.InputError, match="Use"):
            draw(estimate)


TIE = """
import seqdesign as sd

model = sd.Model()
model.random("load", sd.Normal(mean=15, std=4), unit="kN", description="yearly <peak>")
model.random("strength", sd.Normal(mean=30, std=3), unit="kN")
model.surrogate("effect", lambda load: SCALE * load, unit="kN")
model.function("margin", lambda strength, effect: strength - effect)  # </pre><script>
quantity = sd.Failure("margin")
stop = sd.Decided(reliability_index=2.5)
characteristic = {"load": 20, "strength": 27}
SCALE = 1.0
"""


@pytest.fixture
def tie(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tie.py").write_text(TIE)
    assert main(["run", "tie.py", "tie.db"]) == 0

    def report(text=TIE):
        (tmp_path / "tie.py").write_text(text)
        assert main(["report", "tie.py", "tie.db"]) == 0
        return (tmp_path / "report.html").read_text()

    return report


def test_it_answers_a_reviewer_s_questions(tie):
    page = Page(tie())
    assert "script" not in page.tags and TIE in page.text
    for text in (
        "below the target of 0.00621 (reliability index 2.50), with a confidence of",
        "load24.6 kN-0.80load201.230",  # the design value, alpha and the partial factor
        "strength24.6 kN+0.60resistance271.098",
        "loadrandomkNyearly <peak>Normal(mean=15, std=4)",
        "of strength, effect\nlambda strength, effect: strength - effect",
        "None was run on this file",
        hashlib.sha256(TIE.encode()).hexdigest(),
    ):
        assert text in page.text


def test_it_does_not_depend_on_matplotlib_s_settings(tie):
    usual = Page(tie()).sources
    odd = {"text.usetex": True, "font.size": 30, "savefig.bbox": "tight", "axes.facecolor": "k"}
    with matplotlib.rc_context(odd):
        assert Page(tie()).sources == usual and matplotlib.rcParams["font.size"] == 30


def test_a_check_is_listed_once_and_one_that_disagrees_is_a_warning(tie, tmp_path, capsys):
    for _ in range(2):
        assert main(["estimate", "tie.py", "tie.db", "--method", "mfis"]) == 0
    assert main(["estimate", "tie.py", "tie.db", "--method", "surrogate-only"]) == 0
    assert re.findall(r"finding(\w+)", Page(tie()).text) == ["agrees"]
    capsys.readouterr()
    assert main(["status", "tie.db"]) == 0
    status = capsys.readouterr().out
    assert "by MFIS" in status and "Before you sign" not in status

    (tmp_path / "tie.py").write_text(TIE.replace("SCALE = 1.0", "SCALE = 1.1"))  # a mended solver
    assert main(["estimate", "tie.py", "tie.db", "--method", "cross-entropy"]) == 0
    text = Page(tie()).text
    assert re.findall(r"finding(\w+)", text) == ["agrees", "disagrees"]
    assert text.index("A check by CrossEntropy") < text.index("Where it fails")
    assert Page(tie(TIE.replace("mean=30", "mean=31"))).text.count("not comparable") == 2


def test_a_check_from_python_is_compared_too(tmp_path):
    campaign = sd.Campaign(flat(plane), sd.Failure("g"), path=tmp_path / "c.db")
    assert not campaign.run().estimate.warnings
    weaker = flat(lambda a, b: plane(a, b) - 0.5, vectorized=True)
    sd.estimate(weaker, sd.Failure("g"), sd.CrossEntropy(), path=tmp_path / "c.db")
    assert warned(campaign.estimate(), "disagrees")


def test_a_characteristic_value_of_no_input_is_refused(tie, tmp_path, capsys):
    (tmp_path / "tie.py").write_text(TIE.replace('{"load"', '{"lode"'))
    assert main(["report", "tie.py", "tie.db"]) == 1
    assert "'lode'" in capsys.readouterr().err


def test_no_fold_of_a_validation_is_a_whole_region_of_a_sobol_design():
    model = sd.Model()
    for name in "ab":
        model.random(name, sd.Uniform(low=-3, high=3))
    model.surrogate("g", lambda a, b: np.sin(3 * a) * np.cos(2 * b))
    campaign = sd.Campaign(sd.train(model, 208), sd.Failure("g"))
    ax = sd.plot.validation(campaign, "g", ax=Figure().subplots())
    observed, predicted = np.hstack([bars.lines[0].get_data() for bars in ax.containers])
    assert np.median(np.abs(observed - predicted)) < 0.05


def test_validation_predicts_each_result_without_it():
    campaign = sd.Campaign(flat(None), sd.Failure("g"))
    points = np.random.default_rng(0).normal(size=(20, 2)) * 2
    for i, (a, b) in enumerate(points):
        campaign.add("g", plane(a, b) + 0.1 * a**2 + 1.0 * (i == 7), inputs={"a": a, "b": b})
    ax = sd.plot.validation(campaign, "g", ax=Figure().subplots())
    observed, predicted = np.hstack([bars.lines[0].get_data() for bars in ax.containers])
    assert len(observed) == 20 and np.median(np.abs(observed - predicted)) < 0.15
    assert (observed - predicted).max() == pytest.approx(1, abs=0.05)  # a fit would pass through it
    near = sd.plot.validation(campaign, "g", near=True, ax=Figure().subplots())
    shown = np.hstack([bars.lines[0].get_xdata() for bars in near.containers])
    assert sorted(np.abs(shown)) == sorted(np.abs(observed))[:6]


def test_error_bars_that_are_too_narrow_are_among_the_warnings(campaign, monkeypatch):
    monkeypatch.setattr(Validation, "within", 0)
    text = Page(render(campaign, "narrow")).text
    warnings = text[text.index("Warnings") : text.index("What was not looked at")]
    assert "is surer than it should be: only 0 of" in warnings


def test_it_names_the_inputs_that_have_no_derivative(campaign):
    assert f"There is no derivative for p{NASTY}." in Page(render(campaign, "tie")).text


def test_a_check_is_judged_by_the_error_of_the_mean_and_not_by_the_parameters_spread(tmp_path):
    def with_offset(offset):
        model = unknown(standard("a"), "p")
        model.surrogate("g", lambda a, p: offset[0] - 0.6 * a - 0.8 * p, vectorized=True)
        return model

    offset, path = [3.0], tmp_path / "c.db"
    campaign = sd.Campaign(with_offset(offset), sd.Failure("g"), path=path)
    campaign.run()
    offset[0] = 2.6  # The simulator now fails 3.5 times as often.
    check = sd.estimate(campaign.model, sd.Failure("g"), sd.CrossEntropy(), path=path)
    assert "The mean probability is known to within" in str(check)
    assert warned(campaign.result().estimate, "disagrees")
