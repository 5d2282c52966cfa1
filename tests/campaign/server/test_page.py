"""The page, in a real browser."""

import math
import random
import re
import shutil

import pytest
from support import Decay, Detection, Dye, Weighed

import stopwise

playwright = pytest.importorskip(
    "playwright.sync_api", reason="the page's tests need Playwright: pip install playwright"
)
pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="the page's tests need Chromium on the PATH")
expect = playwright.expect
expect.set_options(timeout=60_000)
TABLET = {"width": 768, "height": 1024}


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser):
    page, faults = browser.new_page(viewport=TABLET), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request.url))
    yield page
    page.close()
    assert not faults


def test_a_campaign_by_keyboard(page, server):
    page.goto(server.url)
    expect(page.locator("#verdict")).to_have_text("NEXT: time = 0")
    expect(page.locator("#forecast")).to_contain_text("about")
    page.keyboard.type("3,05\n")
    expect(page.locator("#reply")).to_contain_text("give one number")
    expect(page.get_by_label("signal").first).to_be_focused()
    page.keyboard.press("Control+A")
    page.keyboard.type("3.05\n")
    expect(page.locator("#reply")).to_have_text("Recorded time = 0, signal = 3.05.")
    assert server.path.read_text() == "time,signal\n0,3.05\n"
    advised = server.call("GET", "/advice")[1]["design"]["time"]
    assert float(page.locator("input").first.input_value()) == pytest.approx(advised, rel=1e-5)
    expect(page.locator("#marginals svg")).to_have_count(2)
    expect(page.locator("#bands .reading")).to_have_count(1)
    assert page.evaluate("document.documentElement.scrollWidth") <= TABLET["width"]


@pytest.mark.slow
def test_it_follows_the_file_and_text_stays_text(page, server):
    page.goto(server.url)
    page.locator("input").last.fill("2.9")
    server.path.write_text("time,signal\n0,3.05\n1,1.2\n1,120\n1,1.1\n1,1.2\n1,1.15\n")
    expect(page.locator("#verdict")).to_contain_text("STOP")
    expect(page.locator("tr.doubtful td")).to_have_text(["4", "1", "120", "incredible: left out"])
    assert [each.input_value() for each in page.locator("input").all()] == ["0", "2.9"]
    server.path.write_text("time,signal\n0,<img src=x onerror=alert(1)>\n")
    expect(page.get_by_role("alert")).to_contain_text("<img src=x")
    assert not page.locator("img").count()
    server.path.write_text("time,signal\n0,3.05\n")
    expect(page.get_by_role("alert")).to_be_hidden()
    expect(page.locator("#rows tr")).to_have_count(1)


@pytest.mark.slow
def test_a_lost_reply_can_be_retried(page, server):
    page.goto(server.url)
    page.route("**/measurements", lambda route: (route.fetch(), route.abort()), times=1)
    page.locator("input").last.fill("3.05")
    page.keyboard.press("Enter")
    expect(page.locator("#reply")).to_contain_text("No reply")
    page.get_by_role("button").click()
    expect(page.locator("#reply")).to_contain_text("Recorded")
    assert server.path.read_text() == "time,signal\n0,3.05\n"


@pytest.mark.slow
def test_a_yes_or_no(page, serve):
    server = serve(Detection(), horizon=20, cost=-0.02)
    page.goto(server.url)
    page.get_by_role("button").click()
    expect(page.locator("#reply")).to_have_text("Give a value for seen.")
    page.keyboard.press("ArrowRight")
    page.keyboard.press("Enter")
    expect(page.locator("#rows td").nth(2)).to_have_text("no")
    expect(page.get_by_role("radio", checked=True)).to_have_count(0)


@pytest.mark.slow
def test_the_advice_follows_the_conditions_and_takes_gaps(page, serve):
    server = serve(Weighed(), horizon=4)
    page.goto(server.url)
    for weight, reading in (85, "NA"), (55, "<0.5"):
        page.get_by_label("weight").fill(str(weight))
        page.get_by_label("arm").select_option("right")
        expect(page.get_by_role("textbox", name="dose")).to_have_value(re.compile(rf"^({weight - 1}|{weight})\b"))
        page.locator("input").last.fill(reading)
        page.keyboard.press("Enter")
        expect(page.locator("#rows tr").first).to_contain_text(f"{weight}right")
    assert [line.split(",")[1:] for line in server.path.read_text().split()[1:]] == [
        ["85", "right", "NA"],
        ["55", "right", "<0.5"],
    ]
    assert server.call("GET", "/advice?weight=60&arm=left")[1]["design"]["dose"] == pytest.approx(60, abs=0.5)
    assert "no condition" in server.call("GET", "/advice?height=2")[1]["error"]


@pytest.mark.slow
def test_names(page, serve):
    server = serve(Dye(), horizon=4)
    page.goto(server.url)
    expect(page.locator("select").first).to_have_value("strong, fresh")
    page.locator("select").last.select_option("blue")
    page.get_by_role("button").click()
    expect(page.locator("#rows td")).to_have_text(["2", "strong, fresh", "blue", ""])
    expect(page.locator("select").first).not_to_have_value("strong, fresh")


@pytest.mark.slow
def test_plates_of_eight_whose_results_come_out_of_order(page, serve, tmp_path):
    server, chance, results = serve(Decay(), horizon=16), random.Random(0), {}
    waiting = page.locator("#pending-rows form")

    def start_a_plate(name):
        page.get_by_text("Start a plate").click()
        expect(page.locator("#verdict")).to_have_text("NEXT: 8 experiments together")
        expect(page.locator("#wells input")).to_have_count(8)
        page.locator("#wells input").last.fill("2.5")  # this well is run otherwise than advised
        times = [float(each.input_value()) for each in page.locator("#wells input").all()]
        page.screenshot(path=tmp_path / f"{name}.png", full_page=True)
        page.route("**/measurements", lambda route: (route.fetch(), route.abort()), times=1)
        page.get_by_role("button", name="Start").click()
        expect(page.locator("#plate-reply")).to_contain_text("No reply")
        page.get_by_role("button", name="Start").click()
        for time in times:
            results[len(results) + 2] = time, round(3 * math.exp(-0.8 * time) + chance.gauss(0, 0.1), 3)

    def field_of(row):
        return page.get_by_role("form", name=f"Row {row}", exact=True).get_by_label("signal")

    def enter(rows):
        for row in rows:
            field_of(row).fill(str(results[row][1]))
            field_of(row).press("Enter")
            expect(field_of(row)).to_have_count(0)

    page.route("**/forecast?*", lambda route: route.abort())  # It would take most of the time.
    page.goto(server.url)
    start_a_plate("first plate")
    expect(waiting).to_have_count(8)
    field_of(3).fill("high")
    field_of(3).press("Enter")
    expect(waiting.nth(1)).to_contain_text("give one number")
    enter([7, 2, 9, 5, 4])
    expect(field_of(3)).to_have_value("high")  # what is typed outlasts new advice
    start_a_plate("second plate")
    expect(waiting).to_have_count(11)
    expect(page.locator("#verdict")).to_have_text("STOP, and wait for the results")
    page.screenshot(path=tmp_path / "waiting.png", full_page=True)
    lines = server.path.read_text().splitlines()
    lines[11] = lines[11].replace("pending", str(results[12][1]))
    server.path.write_text("\n".join(lines) + "\n")  # one result is typed into the file
    expect(waiting).to_have_count(10)
    enter([16, 3, 10, 17, 8, 13, 11, 6, 15, 14])
    expect(page.locator("#verdict")).to_have_text("STOP")
    expect(page.locator("#pending")).to_be_hidden()
    assert page.evaluate("document.documentElement.scrollWidth") <= TABLET["width"]

    assert [tuple(map(float, line.split(","))) for line in server.path.read_text().splitlines()[1:]] == [
        *results.values()
    ]
    advice, fresh = server.call("GET", "/advice")[1], stopwise.Campaign(server.policy, server.path).ask()
    assert advice["posterior"] == fresh.as_dict()["posterior"] and not advice["warnings"]
    assert advice["posterior"]["rate"]["mean"] == pytest.approx(0.8, abs=3 * advice["posterior"]["rate"]["sd"])


@pytest.mark.slow
def test_a_policy_with_batches_offers_each_cohort_once_the_last_has_its_results(page, serve):
    server = serve(Detection(), horizon=6, batch=2)
    page.route("**/forecast?*", lambda route: route.abort())
    page.goto(server.url)
    expect(page.locator("#wells input")).to_have_count(2)
    page.get_by_role("button", name="Start").click()
    expect(page.locator("#why")).to_contain_text("would now wait")
    expect(page.locator("#wells")).to_be_hidden()
    for row, answer in (3, "yes"), (2, "failed"):
        form = page.get_by_role("form", name=f"Row {row}")
        form.get_by_label(answer).check()
        form.get_by_role("button").click()
        expect(form).to_have_count(0)
    expect(page.locator("#wells input").last).to_be_visible()
    assert [line.split(",")[1].strip() for line in server.path.read_text().splitlines()] == ["seen", "NA", "1"]
