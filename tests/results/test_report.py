"""Reports, as a real browser sees them."""

import json
import os
import select
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pyspatial as ps
from tests.assessment.cases import CLASSES, fitted, quietly, simulated

# A fetch of a relative address is recorded like any other, and stays in the test's folder.
MARKUP = [
    "<script>window.ran=1</script>",
    "<img src=x onerror=window.ran=1>",
    "\"'></td></table><b>$\\frac{a$ &amp; {{7*7}}",
]
COLUMN = "<i>rate</i> $x_$"
FOREIGN = "script, b, i, iframe, object, img:not([src^='data:image/png;base64,'])"


class Browser:
    """Headless Chromium, driven over the DevTools pipe. It resolves no host name."""

    def __init__(self, program, profile):
        flags = ["--headless", "--no-sandbox", "--disable-gpu", "--remote-debugging-pipe"]
        flags += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        flags += ["--disable-dev-shm-usage", f"--user-data-dir={profile}"]
        pipes = 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1'
        self.process = subprocess.Popen(
            ["sh", "-c", pipes, "sh", program, *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        self.unread, self.events, self.sent, self.session = b"", [], 0, {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        self.call("Page.enable")
        self.call("Network.enable")

    def receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], 120)[0], "Chromium is silent"
            chunk = self.process.stdout.read(1 << 20)
            assert chunk, "Chromium has ended"
            self.unread += chunk
        message, self.unread = self.unread.split(b"\0", 1)
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, **params):
        self.sent += 1
        message = {"id": self.sent, "method": method, "params": params} | self.session
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while (reply := self.receive()).get("id") != self.sent:
            pass
        return reply["result"]

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def open(self, path, policy=False):
        """Load a file, and return what else it asked for.

        The page's security policy is off by default, so that it cannot hide a failure to escape.
        """
        self.call("Page.setBypassCSP", enabled=not policy)
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self.seen("Page.loadEventFired"):
            self.receive()
        urls = [each["request"]["url"] for each in self.seen("Network.requestWillBeSent")]
        return [url for url in urls if url != path.as_uri() and not url.startswith("data:")]

    def value(self, expression):
        reply = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def each(self, selector, expression="x.textContent"):
        nodes = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.value(f"{nodes}.map(x => {expression})")

    def rows(self):
        return self.each("tr", "[...x.cells].map(cell => cell.textContent)")

    def close(self):
        self.process.stdin.close()  # Chromium ends when its pipe closes
        try:
            self.process.wait(20)
        finally:
            self.process.kill()
            self.process.stdout.close()


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    names = ("chromium", "chromium-browser", "google-chrome", "chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None or os.name != "posix":
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    started = Browser(program, tmp_path_factory.mktemp("profile"))
    yield started
    started.close()


@pytest.fixture(scope="module")
def fit():
    """Markup in the response's name, in coefficients' names and in the labels of a term."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.tile(MARKUP, 12), "h": np.repeat(MARKUP, 12)})
    data[COLUMN] = rng.normal(size=36) + np.repeat([0, 1, 2], 12)
    model = ps.STAR(f"`{COLUMN}` ~ 0 + g", data, terms=[ps.IID("h", name="<b>term</b>")])
    return model.fit("laplace", seed=1, draws=500)


def assert_inert(browser, path):
    assert browser.open(path) == []
    assert browser.each(FOREIGN) == []
    assert browser.value("window.ran") is None


def test_the_browser_notices_requests_and_markup(browser, tmp_path):
    (path := tmp_path / "unescaped.html").write_text("".join(MARKUP))
    assert browser.open(path) == [(tmp_path / "x").as_uri()]
    assert browser.value("window.ran") == 1
    assert len(browser.each(FOREIGN)) == 3


def test_fit_report(browser, fit, tmp_path):
    open_before = pyplot.get_fignums()
    fit.report(path := tmp_path / "new folder" / "fit.html", title=MARKUP[0] + "</title>")
    assert pyplot.get_fignums() == open_before
    assert list(path.parent.iterdir()) == [path]
    assert_inert(browser, path)
    assert [browser.value("document.title")] == browser.each("h1") == [MARKUP[0] + "</title>"]

    rows = browser.rows()
    assert ["Formula", fit.model.formula] in rows
    for name, prior in fit.model.priors.items():
        assert [name, str(prior)] in rows
    shown = {row[0]: row[1:] for row in rows if len(row) == 6}
    for table in (fit.summary(), fit.effect("<b>term</b>")):
        for name, numbers in table.iterrows():
            np.testing.assert_allclose(np.array(shown[name], float), numbers, rtol=1e-3)
    assert set(MARKUP) < set(shown)
    elpd = next(row[1] for row in rows if row[0] == "elpd_loo")
    assert float(elpd) == pytest.approx(fit.criteria()["elpd_loo"], rel=1e-3)

    assert browser.open(path, policy=True) == []
    assert {"effects", "posterior", "predictive"} <= set(browser.each("figcaption strong"))
    assert min(browser.each("img", "x.naturalWidth")) > 300
    assert browser.each(".verdict.good", "getComputedStyle(x).borderLeftWidth")[0] == "5px"
    assert all(browser.each("nav a", "!!document.querySelector(x.hash)"))
    narrow = {"width": 380, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.call("Emulation.setDeviceMetricsOverride", **narrow)
    assert browser.value("document.documentElement.scrollWidth") <= 380


def test_comparison_report(browser, fit, tmp_path):
    narrow = ps.priors.Normal(5, 0.01)
    other = fit.model.replace(priors={"coefficients": narrow}).fit("laplace", seed=2, draws=500)
    comparison = ps.compare_methods(fit, other)
    comparison.report(path := tmp_path / "comparison.html")
    assert_inert(browser, path)
    assert browser.each(".verdict")[0].strip() == f"The two fits disagree. {comparison.reason}"
    differing = comparison.table.index[~comparison.table["agree"]]
    assert browser.each("tr.marked th") == list(differing) != []
    assert {"Model", "Priors of a", "Priors of b"} < set(browser.each("h2"))
    assert browser.each("img", "x.naturalWidth > 300") == [True]


def test_notebook_display(browser, fit, tmp_path):
    again = ps.compare_methods(fit, fit.model.fit("laplace", seed=2, draws=500))
    for shown, verdict in ((fit, "No problems found."), (again, "The two fits agree.")):
        (path := tmp_path / "cell.html").write_text(shown._repr_html_())
        assert_inert(browser, path)
        assert browser.each(".verdict strong") == [verdict]
        assert set(fit.summary().index) < {row[0] for row in browser.rows()}
        selectors = browser.value("[...document.styleSheets[0].cssRules].map(x => x.selectorText)")
        assert all(x.strip().startswith(".pyspatial ") for x in ",".join(selectors).split(","))


def test_a_failed_check_opens_the_page(browser, tmp_path):
    model = ps.STAR("n ~ 1", pd.DataFrame({"n": [0] * 8}), terms=[], family="poisson")
    failed = quietly(model.fit, "laplace", seed=1)
    failed.report(tmp_path / "fit.html", plots=[])
    ps.compare_methods(failed, failed).report(tmp_path / "comparison.html")
    for name in ("fit.html", "comparison.html"):
        browser.open(tmp_path / name)
        points = browser.each("main > .verdict.bad li")
        assert points[0] == " ".join(failed.check().problems[0])


def test_a_misfit_and_a_strong_prior_stand_by_the_estimates(browser, tmp_path):
    data = pd.DataFrame({"n": np.random.default_rng(1).negative_binomial(1, 0.2, 100)})
    priors = {"Intercept": ps.priors.Normal(1, 0.05)}
    model = ps.STAR("n ~ 1", data, family="poisson", priors=priors)
    model.fit("laplace", seed=1).report(tmp_path / "fit.html", plots=[])
    browser.open(tmp_path / "fit.html")
    computation, misfit, influence = browser.each("main > .verdict strong, #section-1 strong")
    assert browser.each("h2")[0] == "Estimates"
    assert browser.rows()[1][0] == "Intercept"
    assert computation == "No problems found."
    assert "does not reproduce" in misfit and "'zeros'" in misfit
    assert influence == "The priors influence 'Intercept'."


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"), [*((x, "laplace") for x in CLASSES), ("CopulaRegression", "ml")]
)
def test_every_class_reports(browser, name, method, tmp_path):
    made = fitted(name) if method == "laplace" else quietly(simulated(name).fit, method, seed=1)
    made.report(tmp_path / "fit.html")
    assert_inert(browser, tmp_path / "fit.html")
    assert browser.each("figcaption strong")[0] == next(iter(made._plots()))
    assert min(browser.each("img", "x.naturalWidth")) > 300
    assert set(made.summary().index) < {row[0] for row in browser.rows()}


def test_a_loaded_ml_fit_reports(tmp_path):
    model = ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year", terms=[ps.Trend()])
    model.fit("ml").save(tmp_path / "fit.nc")
    ps.load(tmp_path / "fit.nc").report(tmp_path / "fit.html", plots="estimates")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert page.count("<img") == 1
    assert "puts no prior" in page and "Akaike" in page and "PC(" not in page


def test_bad_arguments(fit, tmp_path):
    with pytest.raises(ps.InputError, match="Did you mean 'posterior'"):
        fit.report(tmp_path / "fit.html", plots=["posterio"])
    with pytest.raises(ps.InputError, match="Cannot write"):
        fit.report(tmp_path, plots=[])
    assert not list(tmp_path.iterdir())
