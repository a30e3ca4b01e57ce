"""The report: its text, the data behind its plots, and the page in a browser."""

import base64
import html.parser
import json
import re
import shutil

import numpy as np
import pytest
from helpers import command, copied, drive, during, seconds

from kf_fusion import __version__
from kf_fusion.inertial.health import Event
from kf_fusion.sources.registry import Role

pytest.importorskip("rosbags")
pytest.importorskip("plotly")
from recorded import odometry, write_with

from kf_fusion.analysis import usage
from kf_fusion.io import tables
from kf_fusion.report import panels, prose
from kf_fusion.report.thinning import POINTS, Envelope

FRAME, TOPIC = "<script>alert(1)</script>", "/</script><img src=x onerror=alert(1)>&amp;"
SHAKING, FREQUENCY = 0.3, 20.0  # m/s² and Hz
QUIET = ["quic", "gpu", "background-networking", "component-update", "sync"]


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.scripts = [], "", []
        self.feed(path.read_text(encoding="utf-8"))
        self.data = json.loads(self.scripts[0])

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        if self.tags[-1] == "script":
            self.scripts.append(data)
        else:
            self.text += data

    def array(self, index):
        offset, text = self.data["arrays"][index]
        return np.frombuffer(base64.b64decode(text), "<f4").astype(float) + offset

    def panel(self, title):
        return next(panel for panel in self.data["panels"] if title in panel["title"])

    def series(self, title):
        return {
            each["name"]: {key: self.array(each[key]) for key in "txysc" if key in each}
            for each in self.panel(title)["series"]
        }

    def spans(self, title):
        return {
            each["name"]: np.column_stack([self.array(index) for index in each["rows"]])
            for each in self.panel(title)["spans"]
        }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A shaken drive whose receiver is silent, then has no fix, and then is briefly wrong."""
    folder, s, samples = tmp_path_factory.mktemp("report"), drive(), copied(drive().samples)
    samples.values[during(samples, Role.GNSS, 11, 13), 6] = -1
    samples.values[during(samples, Role.GNSS, 15, 15.5), 0] += 3e-4
    imu = samples.roles == Role.IMU
    samples.values[imu, 5] += SHAKING * np.sin(2 * np.pi * FREQUENCY * seconds(samples)[imu])
    samples = samples[~during(samples, Role.GNSS, 6, 9)]
    theirs = {TOPIC: odometry(s.stamps, s.position, s.orientation)}
    bag = write_with(folder / "bag", samples, theirs, frames={Role.IMU: FRAME})
    tables.write_truth(folder / "truth.csv", s)
    options = ["--filter", "eskf", "--filter", "complementary", "--truth", folder / "truth.csv"]
    options += ["--compare", TOPIC, "-p", "gnss.stddev:=1.2"]
    assert command("replay", bag, "--output", folder / "r.html", *options) == 0
    return folder


@pytest.fixture(scope="module")
def page(folder):
    return Page(folder / "r.html")


def test_the_report_compares_filters_and_keeps_text_as_text(page, folder):
    assert page.tags.count("script") == 4
    assert not set(page.tags) & {"img", "link", "iframe"}
    order = ["something to look into", FRAME, f"horizontal (m), {TOPIC}"]
    assert sorted(order, key=page.text.index) == order
    assert page.text.count("3 outlier") == 2
    assert f"{folder.name}/bag25.0 s, replayed by kf_fusion {__version__}" in page.text
    assert "gnss.stddev: 1.2" in page.text


def test_the_verdict_and_the_table_give_the_same_stddev(folder):
    text = (folder / "r.html").read_text(encoding="utf-8")
    claims = re.findall(r"(\w+) ([\d.]+)", re.search("its σ is: (.*?)</p>", text)[1])
    rows = re.findall(r"<th>(\w+) \(.\), eskf</th>(?:<td>[^<]*</td>){5}<td>([^<]*)", text)
    assert (len(claims), claims) == (4, rows)


def test_the_report_opens_with_the_verdict_and_the_track_and_ends_with_the_jumps(page):
    order = ["look into", "x and y in map", "median error", "largest error", "jumps over"]
    assert sorted(order, key=page.text.index) == order


def test_a_finding_is_sentences_with_its_cure():
    message = (
        "odom drifts; run `kf_fusion check`, or set a.b: [1, 2]. Else set a.c: -0.5; <b> is bad"
    )
    assert prose.sentences(message) == [
        "odom drifts.",
        "Run <code>kf_fusion check</code>, or set <code>a.b: [1, 2]</code>.",
        "Else set <code>a.c: -0.5</code>.",
        "&lt;b&gt; is bad.",
    ]


def test_the_track_is_coloured_by_its_error(page):
    track, error = page.series("x and y")["eskf"], page.series("horizontal (m)")["eskf"]
    assert np.nanmedian(track["c"]) == pytest.approx(np.nanmedian(error["y"]), rel=0.1)


def test_innovations_have_their_axis_and_their_sign(page):
    east, north = (page.series(f"gnss: position along {axis} (m)")["eskf"] for axis in "xy")
    first = np.abs(north["t"] - 15).argmin()  # of the fixes that are 33 m to the north
    assert (east["y"][first], north["y"][first]) == pytest.approx((0, 33), abs=3)
    sound = north["t"] < 6
    assert np.std(north["y"][sound] / north["s"][sound]) == pytest.approx(1, abs=0.5)
    assert list(page.series("gnss: size over")) == ["complementary"]


def assert_the_receivers_strip(spans):
    assert spans["absent"] == pytest.approx(np.array([[5.8, 9.0]]), abs=0.01)
    assert spans["no_fix"] == pytest.approx(np.array([[10.8, 12.8]]), abs=0.21)
    assert spans["outlier"] == pytest.approx(np.array([[14.8, 15.4]]), abs=0.01)
    assert len(spans["fused"]) == 4


def test_a_strip_shows_when_an_input_was_fused_doubted_or_absent_and_why(page):
    assert_the_receivers_strip(page.spans("eskf: gnss ("))
    assert list(page.spans("eskf: imu (")) == ["fused"]
    assert "no_fix (10): the receiver has no fix" in page.text


@pytest.mark.parametrize("words", [[], ["--smooth"]])
def test_a_report_changes_no_estimate_and_smoothing_no_strip(words, folder, tmp_path):
    replay = ["replay", folder / "bag", "--topic", "wheel=", *words, "--output"]
    assert command(*replay, tmp_path / "a.csv") == 0
    assert command(*replay, tmp_path / "b.csv", "--output", tmp_path / "b.html") == 0
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()
    assert_the_receivers_strip(Page(tmp_path / "b.html").spans("gnss ("))


def test_a_count_that_is_revised_changes_the_earlier_samples():
    fused, outlier = Event.FUSED, Event.OUTLIER
    changes = [(time, {fused: 2}) for time in (1, 2, 3)] + [(4, {fused: -3, outlier: 5})]
    history = usage.settle(changes)
    assert history[fused].tolist() == [[1, 2], [2, 1]]
    assert history[outlier].tolist() == [[2, 1], [3, 2], [4, 2]]
    history = usage.settle([*changes, (5, {fused: 7, outlier: -5})])
    assert (list(history), history[fused][:, 1].sum()) == ([fused], 10)


def test_the_track_has_its_start_its_outages_and_every_position(page):
    track = page.series("x and y")
    names = {name.removesuffix(" (aligned)") for name in track}
    assert names >= {"start", "gnss", "reference", TOPIC, "eskf", "complementary"}
    assert track["gnss doubted"]["t"] == pytest.approx([15.0, 15.2, 15.4], abs=1e-3)
    outage = track["no gnss fused"]
    assert set(outage["t"][np.isfinite(outage["x"])].astype(int)) == {5, 6, 7, 8, 10, 11, 12}
    assert {"gnss", "reference", "eskf"} < set(page.series("z in map"))


def test_vibration_has_its_frequency_and_its_power(page):
    _, frequencies, decibels = map(page.array, page.panel("accelerometer: power")["spectrogram"])
    density = np.mean(10 ** (decibels.reshape(len(frequencies), -1) / 10), axis=1)
    near = np.abs(frequencies - FREQUENCY) < 2
    assert frequencies[5 + density[5:].argmax()] == pytest.approx(FREQUENCY, abs=0.4)
    assert density[near].sum() * frequencies[0] == pytest.approx(SHAKING**2 / 2, rel=0.1)


def test_an_hour_of_many_series_keeps_its_peaks_and_its_budget():
    t, envelope = 1.7e9 + np.arange(180_000) / 50, Envelope(2)
    y = np.random.default_rng(0).normal(size=len(t))
    y[[777, 123_457]] = 50, -60
    for rows in np.array_split(np.column_stack([t, y]), 40):
        envelope.add(rows)
    kept = envelope.rows
    assert POINTS / 2 < len(kept) <= POINTS
    assert (kept[kept[:, 1].argmax()], kept[:, 1].min()) == (
        pytest.approx((t[777], 50), abs=0.6),
        -60,
    )
    many = [panels.Series("", "", kept * (1, k)) for k in range(1, 130)]
    assert len(panels.as_json([panels.Panel("", series=many)], [], panels.Axis(t))) < 9e6


def test_a_jump_of_the_clock_is_left_out_of_the_time_axis():
    axis = panels.Axis(np.r_[100:111, 1_700_000_000:1_700_000_021].astype(float))
    assert axis(np.array([105, 1_700_000_005.0])).tolist() == [5, 17]
    assert axis.holds(np.array([50, 105, 5000.0])).tolist() == [False, True, False]


@pytest.fixture
def tab():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (path := next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)):
        pytest.skip("there is no chromium or google-chrome on PATH")
    with playwright.sync_playwright() as driver:
        flags = ["--no-first-run", *(f"--disable-{name}" for name in QUIET)]
        browser = driver.chromium.launch(executable_path=path, args=flags)
        tab = browser.new_page(offline=True, viewport={"width": 1200, "height": 1900})
        tab.set_default_timeout(120_000)
        yield tab
        browser.close()


def test_the_page_works_offline_in_a_browser(tab, folder):
    faults, requests = [], []
    tab.on("console", lambda m: m.type in ("error", "warning") and faults.append(m.text))
    tab.on("pageerror", lambda error: faults.append(error))
    tab.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    tab.on("request", lambda request: requests.append(request.url))

    def layout(figure, axis):
        tab.wait_for_selector("body[aria-busy=false]")
        return figure.locator(".js-plotly-plot").evaluate(f"plot => plot.layout.{axis}.range")

    def point_at(figure, time):
        box = figure.locator(".canvas").bounding_box()
        tab.mouse.move(box["x"] + 60 + (box["width"] - 70) * time / 25, box["y"] + 15)

    tab.goto((folder / "r.html").as_uri())
    strip, track = tab.locator("figure", has_text="eskf: gnss ("), tab.locator("figure.track")
    error = tab.locator("figure.error").first
    assert layout(error, "xaxis") == pytest.approx([0, 25])
    assert tab.locator(".js-plotly-plot").count() == tab.locator("figure").count() > 30
    assert TOPIC in error.locator("figcaption").text_content()
    spikes = tab.locator("figure.time", has_text="imu: accelerometer")
    assert layout(spikes, "yaxis")[1] > 9.81 + SHAKING

    track.evaluate("figure => figure.scrollIntoView()")
    tab.wait_for_function("() => panels[0].isSeen && panels[3].isSeen")
    point_at(strip, 15.2)
    assert strip.locator(".current").all_text_contents() == ["█outlier"]
    assert track.locator(".cursor").is_visible()
    assert tab.locator("figure.strip .cursor").first.is_visible()

    point_at(strip, 10)
    tab.mouse.down()
    point_at(strip, 15)
    point_at(strip, 20)
    tab.mouse.up()
    tab.wait_for_selector("#whole:not([hidden])")
    spikes.scroll_into_view_if_needed()
    tab.wait_for_function("() => !panels[0].isSeen")
    assert layout(spikes, "xaxis") == pytest.approx([10, 20], abs=0.1)
    tab.click("#whole")
    assert layout(spikes, "xaxis") == pytest.approx([0, 25])

    bias = tab.locator("figure.time", has_text="x (°/s)")
    bias.scroll_into_view_if_needed()
    narrow = layout(bias, "yaxis")
    bias.get_by_text("Full range").click()
    assert np.ptp(layout(bias, "yaxis")) > np.ptp(narrow)
    spike = """y => usualPoints({ t: y.map((_, i) => i), y }, [...y.keys()], false).length"""
    assert tab.evaluate(spike, [90] + [1, 2] * 12) == 24
    assert tab.evaluate(spike, [1, 2] * 12 + [90]) == 25
    assert faults == []
    assert [url for url in requests if not url.startswith(("file:", "data:", "blob:"))] == []
