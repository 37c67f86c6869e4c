"""The report in a real browser."""

import shutil
from dataclasses import replace

import pytest
from playwright.sync_api import sync_playwright

from dwiatlas import Atlas
from dwiatlas.io import compact
from dwiatlas.io.records import ScanRecord
from dwiatlas.nodes.results import load_result, outputs_of, result_file
from dwiatlas.report.verdicts import LeftOut, Screening
from dwiatlas.stages.report import write_report

pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
HOSTILE = '<img src=x onerror="document.title=1"></p><script>document.title=2</script>'


@pytest.fixture
def page():
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page, troubles = browser.new_context(offline=True).new_page(), []
        page.on("console", lambda message: troubles.append(message.text))
        page.on("pageerror", lambda error: troubles.append(error.message))
        page.on("request", lambda r: r.url.startswith(("file:", "data:")) or troubles.append(r.url))
        yield page
        browser.close()
    assert troubles == []


def column(page, number):
    return page.eval_on_selector_all(
        f"#rows tbody td:nth-child({number})", "c => c.map(x => x.dataset.value)"
    )


def test_the_report_shows_the_study(page, atlas):
    page.goto((atlas / "report.html").as_uri())
    widths = page.eval_on_selector_all("figure img", "all => all.map(image => image.naturalWidth)")
    assert len(widths) > 7
    assert min(widths) > 300
    rounds = page.locator("#convergence circle").count()
    paragraph = page.inner_text("#paragraph")
    assert f"2 affine and {rounds} non-linear rounds" in paragraph
    assert all(words in paragraph for words in ("4 scans of 3 subjects", "Jeurissen", "Geng"))
    assert page.locator("#references li").count() == paragraph.count(" 20")

    assert page.locator("h2").first.inner_text() == "What needs attention"
    assert page.locator(".fine").count() == 1
    assert page.locator("svg.chart").count() == 17
    small = page.get_by_alt_text("Jacobian of sub-01")
    small.click()
    assert page.locator("dialog img").bounding_box()["width"] > 4 * small.bounding_box()["width"]
    page.click("dialog")
    assert not page.locator("dialog").is_visible()

    flicker = page.locator(".flicker").first
    still = flicker.screenshot()
    page.check("#all")
    page.evaluate("document.getAnimations().forEach(a => { a.pause(); a.currentTime = 700; })")
    assert page.evaluate("getComputedStyle(document.querySelector('.flicker img')).opacity") == "0"
    assert len(flicker.screenshot()) > 0.5 * len(still), "the template lies behind the scan"


def test_1000_scans_sort_and_users_text_stays_text(page, atlas, tmp_path):
    steps, scores = atlas.with_name("atlas.work") / "atlas_wf/outputs_wf", []
    template, scored = (
        outputs_of(load_result(result_file(steps / step)))
        for step in ("atlas", "_scan_sub-01/score")
    )
    record = compact.load_record(scored["scores"], ScanRecord)
    for n in range(1000):
        name, correlation = f"sub-{n}", 0.2 if n == 77 else 0.9 - n % 9 / 99
        qc = record.qc | {"scan": name, "subject": f"{n:04d}", "correlation": correlation}
        own = replace(record, name=name, qc=qc, measures=record.measures | {"signature": [n]})
        scores.append(compact.save_arrays(tmp_path / str(n), {}, own))
    write_report(
        tmp_path, Atlas(atlas).settings, scores=scores, left_out=[LeftOut("sub-x", HOSTILE)],
        screening=Screening(),
        weights={f"sub-{n}": 0.001 for n in range(1000)}, retried=[], unmatched=[], checksums={},
        covariates={}, replaced={}, given_table=[], shown=template["shown"], mean=template["mean"],
    )  # fmt: skip
    report = tmp_path / "derivatives/report.html"
    assert report.stat().st_size < 1000 * 3 * 13e3, "three small pictures a scan"
    assert "\nsub-7\t0007\t" in report.with_name("qc.tsv").read_text()

    page.goto(report.as_uri())
    assert page.title() == "Atlas group"
    assert HOSTILE in page.inner_text(".warning")
    assert column(page, 1)[0] == "sub-77"
    assert page.locator("tr.outlier").count() == 1
    assert page.locator("circle.flagged title").all_text_contents() == ["sub-77: 0.2"]
    assert page.locator("#rows tbody tr:visible").count() == 50
    page.click("#more")
    assert page.locator("#rows tbody tr:visible").count() == 100
    page.fill("#filter", "sub-987")
    assert page.locator("#rows tbody tr:visible").count() == 1
    page.click("th button:text-is('Scan')")
    assert column(page, 1) == [f"sub-{n}" for n in range(1000)]
    page.dblclick("th button:text-is('Correlation')")
    values = list(map(float, column(page, 3)))
    assert values == sorted(values, reverse=True)
