"""Rules and answers for the benchmarks. No answer is about any rule's topic, and no two are the same."""

import itertools
import random
import re
from functools import cache
from pydoc_data.topics import topics

_SUBJECTS = "tulip orchid cactus salmon trout oyster falcon beetle camel walrus"
_PLACES = "alpine desert tropical coastal arctic volcanic prairie swamp island forest"
_ACTIVITIES = "breeding farming painting feeding hunting cooking photography folklore festivals smuggling"
_PEOPLE = "children tourists farmers sailors monks grandparents nomads chefs poets shepherds"


def rules(count):
    words = itertools.product(*(each.split() for each in (_PEOPLE, _ACTIVITIES, _PLACES, _SUBJECTS)))
    phrases = (f"{place} {subject} {activity} for {people}" for people, activity, place, subject in words)
    return list(itertools.islice(phrases, count))


@cache
def _sentences():
    """Real English that comes with every Python: its own manual."""
    prose = " ".join(" ".join(topics.values()).split())
    return [each for each in re.split(r"(?<=\.) ", prose) if 40 < len(each) < 200 and re.fullmatch(r"[\w ,.'-]+", each)]


def answer(size, generator=random):
    """Paragraphs of four sentences."""
    count = size // 300 + 1
    text = "\n\n".join(" ".join(generator.choices(_sentences(), k=4)) for _ in range(count))
    return (text + " " + text)[:size]
