from html.parser import HTMLParser

import pytest
from matplotlib.figure import Figure

import seqdesign as sd
from seqdesign.report.page import render
from tests.helpers import flat, plane, standard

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
        "The model",
        "spent",
        "remains",
        "Every experiment",
        "Seed",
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
