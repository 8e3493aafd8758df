"""Draws the README's chart from the results of a run: one panel of bars for each kind of work."""

from xml.etree import ElementTree

from report import LIMIT, Race

# Each part of the benchmark that the chart needs, with the titles of its races, in the order of their panels.
PANELS = {
    "key_sets": ["Key set, HTTP/1.1 over TLS", "Key set, HTTP/1.1"],
    "tokens": ["Issue RS256", "Issue ES256"],
    "verification": ["Verify RS256", "Verify ES256"],
}
CAPTION = "Answers per second of the server's CPU time, on one core. Longer is better. Each panel has its own scale."
LIMIT_CAPTION = "The limit is the time of one OpenSSL operation plus the time of one short answer from nginx."

COLUMNS = 2
MARGIN, LINE = 20, 22
NAME_WIDTH, BAR_WIDTH, FIGURE_WIDTH = 100, 220, 80
PANEL_WIDTH = NAME_WIDTH + BAR_WIDTH + FIGURE_WIDTH
BAR_HEIGHT = 14
INK, OURS, PEER = "#1f2328", "#0969da", "#8c959f"


def add(parent: ElementTree.Element, tag: str, text: str | None = None, **attributes: object) -> None:
    names = {name.replace("_", "-"): str(value) for name, value in attributes.items()}
    ElementTree.SubElement(parent, tag, names).text = text


def draw_panel(svg: ElementTree.Element, race: Race, left: int, top: int) -> None:
    add(svg, "text", race.title, x=left, y=top, font_weight="bold")
    longest = max(race.median(name) for name in race.rounds)
    for place, name in enumerate(race.rounds, start=1):
        baseline = top + place * LINE
        length = round(BAR_WIDTH * race.median(name) / longest)
        outline = OURS if name == "jwksd" else PEER
        # The limit is no server, so its bar is hollow.
        fill = "none" if name == LIMIT else outline
        bar = {"x": left + NAME_WIDTH, "y": baseline - BAR_HEIGHT + 2, "width": length, "height": BAR_HEIGHT}
        add(svg, "text", name, x=left, y=baseline)
        add(svg, "rect", None, **bar, fill=fill, stroke=outline)
        add(svg, "text", rounded(race.median(name)), x=left + NAME_WIDTH + length + 6, y=baseline)


def rounded(rate: float) -> str:
    """To three digits, since the rounds differ by more than that."""
    return f"{float(f'{rate:.3g}'):,.0f}"


def draw(races: list[Race]) -> str:
    by_title = {race.title: race for race in races}
    panels = [by_title[title] for titles in PANELS.values() for title in titles]
    svg = ElementTree.Element("svg", xmlns="http://www.w3.org/2000/svg", role="img", fill=INK)
    add(svg, "title", "The speed of jwksd and its peers")
    # A background of its own keeps it readable on a dark page.
    add(svg, "rect", width="100%", height="100%", rx=8, fill="#ffffff")

    top = MARGIN + BAR_HEIGHT
    for first in range(0, len(panels), COLUMNS):
        row = panels[first : first + COLUMNS]
        for column, race in enumerate(row):
            draw_panel(svg, race, MARGIN + column * PANEL_WIDTH, top)
        top += (max(len(race.rounds) for race in row) + 2) * LINE
    add(svg, "text", CAPTION, x=MARGIN, y=top, font_size=12)
    add(svg, "text", LIMIT_CAPTION, x=MARGIN, y=top + LINE, font_size=12)

    width, height = 2 * MARGIN + COLUMNS * PANEL_WIDTH, top + LINE + MARGIN
    svg.attrib |= {"width": str(width), "viewBox": f"0 0 {width} {height}"}
    svg.attrib |= {"font-family": "sans-serif", "font-size": "14"}
    ElementTree.indent(svg)
    return ElementTree.tostring(svg, encoding="unicode") + "\n"
