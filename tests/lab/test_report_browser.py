"""The pages as a browser lays them out. One page holds them all, each in a frame."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from report_pages import AWKWARD_NAMES, compare_folder, page_of, ring, run, sweep_folder
from support import two_oscillators

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --enable-logging=stderr --dump-dom"
)
# A frame's width, and the colour scheme that it asks for.
SCREENS = {"desk": (1200, "light"), "phone": (400, "dark")}

MEASURE = """
const overlap = (a, b) =>
  a.left < b.right - 1 && b.left < a.right - 1 && a.top < b.bottom - 3 && b.top < a.bottom - 3;
function measure(frame) {
  const page = frame.contentDocument, all = query => [...page.querySelectorAll(query)];
  const box = element => element.getBoundingClientRect();
  const clashes = all(".x-ticks, .y-ticks").flatMap(axis => {
    const ticks = [...axis.querySelectorAll("span")].filter(tick => box(tick).width);
    return ticks.filter((tick, k) => k && overlap(box(tick), box(ticks[k - 1])));
  });
  return {
    verdict: page.querySelector("h1").textContent,
    intruders: all("script, img, main b").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    drawn: all("main path:not(.grid), .bar").filter(shape => box(shape).width > 10).length,
    narrowest: Math.min(999, ...all(".plot > svg").map(plot => box(plot).width || 999)),
    clashes: clashes.map(tick => tick.textContent),
    ink: getComputedStyle(page.body).color,
  };
}
onload = () => {
  const frames = [...document.querySelectorAll("iframe")];
  const measured = Object.fromEntries(frames.map(frame => [frame.id, measure(frame)]));
  document.body.textContent = JSON.stringify(measured);
};
"""


def folders():
    faults = [{"node": "b", "start": 4, "end": 5}]
    grid = {"network.loss": [k / 40 for k in range(30)], "network.delay": [0, "10ms", "1s"]}
    return [
        run(two_oscillators({"fault": faults, "network.loss": 0.2}), out="faults").folder,
        run(ring(AWKWARD_NAMES), out="names").folder,
        run(ring([f"sensor {k}" for k in range(40)], 1), out="many").folder,
        sweep_folder(grid, lambda loss, delay: 1 / (0.6 - loss) if loss < 0.6 else None),
        compare_folder({"h2": (3, 2), AWKWARD_NAMES[0]: (900, 2), AWKWARD_NAMES[4]: None}),
    ]


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_pages_are_drawn_whole_on_a_desk_and_a_phone_in_light_and_dark(tmp_path):
    verdicts, frames = {}, []
    for folder in folders():
        verdicts[folder.name] = page_of(folder).verdict
        source = html.escape((folder / "report.html").read_text(encoding="utf-8"))
        frames += [
            f'<iframe id="{folder.name} {screen}" style="width:{width}px;color-scheme:{scheme}" '
            f'srcdoc="{source}"></iframe>'
            for screen, (width, scheme) in SCREENS.items()
        ]
    holder = Path("all.html").absolute()
    holder.write_text(f"<meta charset=utf-8><script>{MEASURE}</script>{''.join(frames)}", "utf-8")
    flags = [*FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    done = subprocess.run(
        [CHROMIUM, *flags, holder.as_uri()], capture_output=True, encoding="utf-8", timeout=120
    )
    # A malformed path, or anything that the page tried to fetch, would be logged.
    assert not re.findall(r".*:CONSOLE.*", done.stderr)
    measured = json.loads(html.unescape(re.findall("<body>(.*)</body>", done.stdout, re.S)[0]))
    assert len(measured) == len(frames)
    for name, page in measured.items():
        folder, screen = name.split()
        assert " ".join(page["verdict"].split()) == verdicts[folder]
        assert (page["intruders"], page["overflow"], page["clashes"]) == (0, 0, []), name
        assert page["drawn"] >= 2 and page["narrowest"] > 150, name
        bright = min(map(int, re.findall(r"\d+", page["ink"]))) > 200
        assert bright == (SCREENS[screen][1] == "dark"), name
