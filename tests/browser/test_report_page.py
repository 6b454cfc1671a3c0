"""The report as a browser shows it."""

import shutil

import pytest

import bisimlqr as bl
from bisimlqr.report import write_html

playwright = pytest.importorskip("playwright.sync_api")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")]

SCRIPT = "<script>window.ran = true</script>"
NAMES = [SCRIPT, '"><img src=x onerror="window.ran = true">', r"$\x{$", "倒立摆\uffff", "W" * 300]
FLEETS = {
    "two": lambda: bl.sample("unicycle", 2, rng=0),
    "six": lambda: bl.sample("pendulum", 6, rng=0),
    "crowd": lambda: bl.sample("pendulum", 500, rng=0),
    "hostile": lambda: bl.TaskSet(
        [bl.Task(0.9, 1 + k, k, 1, name=name) for k, name in enumerate(NAMES)],
        description=" ".join(NAMES),
    ),
}
# The share of a picture that is not white, which is 0 for one that failed to draw.
INK = """image => {
    const context = new OffscreenCanvas(200, 200).getContext("2d");
    context.fillStyle = "white";
    context.fillRect(0, 0, 200, 200);
    context.drawImage(image, 0, 0, 200, 200);
    const bytes = context.getImageData(0, 0, 200, 200).data;
    return bytes.filter(byte => byte < 230).length / bytes.length;
}"""


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        yield driver.chromium.launch(executable_path=CHROMIUM, args=quiet)


@pytest.fixture(scope="module", params=FLEETS)
def visit(request, browser, tmp_path_factory):
    """The open page, the addresses it asked for, and what it complained of."""
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_html(bl.analyze(FLEETS[request.param](), measures=["exact", "baseline"]), path)
    page, requests, complaints = browser.new_page(offline=True), [], []
    page.on("request", lambda sent: requests.append(sent.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.goto(path.as_uri())
    yield page, list(requests), list(complaints)
    page.close()


def test_the_page_loads_nothing_and_runs_nothing(visit):
    page, requests, complaints = visit
    assert requests == [page.url]
    assert complaints == []
    assert page.locator("script, [onerror]").count() == 0
    assert page.evaluate("window.ran") is None


def test_the_policy_admits_the_style_sheet_but_no_script(visit):
    page = visit[0]
    assert page.locator(".cards").evaluate("cards => getComputedStyle(cards).display") == "flex"
    ran = page.evaluate("""() => {
        const script = document.createElement("script");
        script.textContent = "window.ran = true";
        document.body.appendChild(script).remove();
        return window.ran;
    }""")
    assert ran is None


def test_every_picture_is_drawn_and_explained(visit):
    figures = visit[0].locator("figure").all()
    inputs = visit[0].locator(".gain > div").count()
    # The hostile fleet has a task whose optimum is 0, so no margin has a price in per cent.
    assert len(figures) == (7 if SCRIPT in visit[0].locator("body").inner_text() else 8) + inputs
    for figure in figures:
        assert figure.locator("img").evaluate(INK) > 0.01
        assert figure.locator("img").get_attribute("alt")
        assert figure.locator("figcaption").inner_text()


@pytest.mark.parametrize(
    ("width", "media"), [(320, "screen"), (768, "screen"), (1280, "screen"), (673, "print")]
)
def test_nothing_sticks_out_sideways(visit, width, media):
    page = visit[0]
    page.set_viewport_size({"width": width, "height": 800})
    page.emulate_media(media=media)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
