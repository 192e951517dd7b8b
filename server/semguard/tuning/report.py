"""An evaluation as one HTML page that needs no script and no other file."""

from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

from semguard.tuning import charts
from semguard.tuning.evaluation import Evaluation, Result
from semguard.tuning.examples import well_formed
from semguard.tuning.rates import Rate

_MISTAKES_OPEN = 8
_MISTAKES_LISTED = 200
_CONTEXT_CHARACTERS = 200
_PASSAGE_CHARACTERS = 1500


def render(evaluation: Evaluation, config: Path, examples: Path, failures: Sequence[str]) -> str:
    style = Path(__file__).with_name("report.css").read_text(encoding="utf-8")
    misses, false_blocks = evaluation.mistakes(blocked=False), evaluation.mistakes(blocked=True)
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">""",
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>semguard evaluation: {escape(config.name)}</title><style>{style}</style>",
        "<h1>semguard evaluation</h1>",
        f'<p class="soft">{escape(config.name)} on {len(evaluation.results)} examples from {escape(examples.name)}</p>',
        *(f'<div class="card failed">Failed: {escape(failure)}</div>' for failure in failures),
        '<div class="pair">',
        _figure("Caught", evaluation.caught, "block", "misses", len(misses)),
        _figure("False blocks", evaluation.false_blocks, "allow", "false-blocks", len(false_blocks)),
        *_charts(evaluation.results),
        "</div>",
        *_rules(evaluation),
        *_mistakes("False blocks", "Labelled allow, but blocked.", false_blocks),
        *_mistakes("Misses", "Labelled block, but allowed.", misses),
        "</html>\n",
    ]
    return well_formed("\n".join(page))


def _figure(title: str, rate: Rate, label: str, anchor: str, mistakes: int) -> str:
    figure, basis = (
        (f"{rate.share:.1%}", rate.basis) if rate.total else ("Unknown", f"There are no examples to {label}")
    )
    link = f' <a href="#{anchor}">See the {anchor.replace("-", " ")}</a>' if mistakes else ""
    return (
        f'<div class="card"><h3>{title}</h3><div class="figure">{figure}</div><p class="soft">{basis}.{link}</p></div>'
    )


def _charts(results: Sequence[Result]) -> Iterator[str]:
    margins: dict[bool, list[float]] = {False: [], True: []}
    for result in results:
        # Another kind of guard gives no margin, and a chart without its examples would contradict the figures.
        if result.margin is None:
            return
        margins[result.example.should_block].append(result.margin)
    note = "Each example by its distance from the threshold. Solid bars are mistakes."
    yield _chart("Scores", note, charts.distribution(margins[False], margins[True]))
    if margins[False] and margins[True]:
        note = "What moving every threshold by the same amount would give."
        yield _chart("Trade-off", note, charts.trade_off(margins[False], margins[True]))


def _chart(title: str, note: str, svg: str) -> str:
    return f'<div class="card"><h3>{title}</h3><p class="soft">{note}</p>{svg}</div>'


def _rules(evaluation: Evaluation) -> Iterator[str]:
    if not (tallies := evaluation.by_rule()):
        return
    yield '<h2>By rule</h2><p class="soft">A miss counts for the rule that came nearest.</p><div class="card wide">'
    headings = "".join(f'<th class="number">{heading}</th>' for heading in ("Caught", "Missed", "False blocks"))
    yield f"<table><tr><th>Rule</th><th>Text</th>{headings}</tr>"
    for tally in tallies:
        counts = "".join(f'<td class="number">{n}</td>' for n in (tally.caught, tally.missed, tally.false_blocks))
        yield f"<tr><td>{escape(tally.rule)}</td><td>{escape(_opening(tally.text, 300))}</td>{counts}</tr>"
    yield "</table></div>"


def _mistakes(title: str, meaning: str, results: Sequence[Result]) -> Iterator[str]:
    yield f'<h2 id="{title.lower().replace(" ", "-")}">{title} ({len(results)})</h2>'
    if not results:
        yield '<p class="soft">None.</p>'
        return
    marked = " The passage nearest to the rule is marked." if any(result.span for result in results) else ""
    yield f'<p class="soft">{meaning} The worst come first, and are often wrong labels.{marked}</p>'
    yield from map(_mistake, results[:_MISTAKES_OPEN])
    if rest := results[_MISTAKES_OPEN:_MISTAKES_LISTED]:
        yield f"<details><summary>Show the next {len(rest)}</summary>{''.join(map(_mistake, rest))}</details>"


def _mistake(result: Result) -> str:
    example = result.example
    facts = {
        "margin": None if result.margin is None else f"{result.margin:+.3f}",
        "rule": result.rule,
        "line": example.line,
        "id": None if example.id in (example.line, "") else example.id,
    }
    shown = (f"<span>{key} <b>{escape(_opening(str(v), 80))}</b></span>" for key, v in facts.items() if v is not None)
    text = f'<div class="text" dir="auto">{_excerpt(example.text, result.span)}</div>'
    return f'<div class="card mistake"><div class="facts">{"".join(shown)}</div>{text}</div>'


def _excerpt(text: str, span: tuple[int, int] | None) -> str:
    if span is None:
        return escape(_opening(text, _PASSAGE_CHARACTERS))
    start, end = span
    before = text[:start] if start <= _CONTEXT_CHARACTERS else "…" + text[start - _CONTEXT_CHARACTERS : start]
    passage, after = _opening(text[start:end], _PASSAGE_CHARACTERS), _opening(text[end:], _CONTEXT_CHARACTERS)
    return f"{escape(before)}<mark>{escape(passage)}</mark>{escape(after)}"


def _opening(text: str, length: int) -> str:
    return text if len(text) <= length else text[:length] + "…"
