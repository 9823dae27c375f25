"""What the pages of a scan and of a study share. They need no other file, and no script."""

from collections.abc import Iterable, Sequence
from html import escape

from dipy_rician.workflows.subject.methods import Methods

STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 60rem; margin: 1.5rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; margin-bottom: 0 }
h2 { font-size: 1.2rem; margin: 2rem 0 .5rem }
.file, .note, td, li { overflow-wrap: anywhere }
.file, .note, .chart figcaption { color: #555 }
code { white-space: nowrap }
.verdict { border-left: 6px solid; padding: .2rem 1rem; margin: 1rem 0 }
.verdict h2 { margin-top: .7rem }
.ok { border-color: #2a7d3a; background: #eef7ef }
.caution { border-color: #c98a00; background: #fdf6e3 }
.unreliable { border-color: #b3261e; background: #fcecea }
figure { margin: 1rem 0; break-inside: avoid }
figcaption { font-size: .9rem }
.map figcaption { display: flex; flex-wrap: wrap; justify-content: space-between; gap: 0 1rem }
.slices { display: flex; justify-content: center; gap: 4px; background: #000; padding: 4px }
.slices img { flex: 1; min-width: 0; max-width: 16rem; image-rendering: pixelated }
.key { display: inline-block; width: .8em; height: .8em; margin: 0 .3em 0 .8em }
.bar { width: 8em; margin: 0 .4em; border: 1px solid #999 }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(20rem, 1fr)); gap: 1rem }
.cells image { image-rendering: pixelated }
svg text { font-size: 13px; text-anchor: middle; fill: #333 }
svg text.y { text-anchor: end }
table { border-collapse: collapse; font-size: .9rem }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: left }
.run td:first-child { white-space: nowrap; vertical-align: top; color: #555 }
.numbers { width: 100% }
.numbers th, .numbers td { text-align: right; font-variant-numeric: tabular-nums }
"""


def key(colour: str, text: str) -> str:
    return f'<span class="key" style="background:{colour}"></span>{text}'


def table(rows: Iterable[Sequence[object]], heads: Sequence[str] = ()) -> str:
    head = "".join(f"<th>{name}</th>" for name in heads)
    body = "".join(
        f"<tr>{''.join(f'<td>{escape(str(cell))}</td>' for cell in row)}</tr>" for row in rows
    )
    return (
        f'<table class="numbers"><tr>{head}</tr>{body}</table>'
        if heads
        else f"<table>{body}</table>"
    )


def methods_section(found: Methods) -> str:
    references = "".join(f"<li>{escape(each)}</li>" for each in found.references)
    return f'<h2>Methods</h2><p>{escape(found.paragraph)}</p><ul class="note">{references}</ul>'


def document(title: str, subject: str, sections: Sequence[str], style: str = "") -> str:
    body = "\n".join(sections)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title} of {escape(subject)}</title>
<style>{STYLE}{style}</style>
</head>
<body>
<h1>{title}</h1>
<div class="file">{escape(subject)}</div>
{body}
</body>
</html>
"""
