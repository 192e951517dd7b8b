"""Sorts a plugin's rules into groups that are embedded and scored alike."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from semguard.config.plugins import ResponseGuardSettings
from semguard.embeddings.base import Embedder, Matrix
from semguard.embeddings.static import BUNDLED_IDENTITY
from semguard.guards.semantic.automatic import Background
from semguard.guards.semantic.calibration import Calibration, load_calibration
from semguard.guards.semantic.reading import read_whole, topical
from semguard.guards.semantic.rules import ListedRule, SemanticPlugin, list_rules, to_similarity
from semguard.guards.semantic.thresholds import Fixed, Thresholds

# A text that equals a rule is at distance 0 but for rounding.
_ROUNDING = 1e-5


@dataclass(frozen=True, slots=True)
class Group:
    rules: list[ListedRule]
    embedder: Embedder
    thresholds: Thresholds
    denies: bool
    passages: bool
    # Where its rules are in the store's index.
    columns: slice


def _usual_length(settings: SemanticPlugin) -> int:
    """In characters. Shorter texts say too little to be judged as readily."""
    return 100 if isinstance(settings, ResponseGuardSettings) else 60


async def starting_vectors(embedder: Embedder, rules: Matrix) -> Matrix:
    """What rules without a threshold are searched by, before anything is learned from examples."""
    if embedder.identity == BUNDLED_IDENTITY:
        return await asyncio.to_thread(lambda: Background().directions(rules))
    return rules


async def build_groups(settings: SemanticPlugin, embedder: Embedder) -> tuple[list[Group], Matrix]:
    """The groups, and the vectors to search."""
    calibration = load_calibration(settings, embedder.identity)
    listed = list_rules(settings, bundled=embedder.identity == BUNDLED_IDENTITY, calibrated=calibration is not None)
    alike: dict[tuple[bool, bool, bool], list[ListedRule]] = {}
    for rule in listed:
        alike.setdefault((rule.distance is None, rule.denies, rule.passages), []).append(rule)
    groups: list[Group] = []
    searched: list[Matrix] = []
    for_topics = topical(embedder)
    for (learned, denies, passages), rules in alike.items():
        reader = for_topics if learned else embedder
        vectors = await read_whole([rule.text for rule in rules], reader)
        thresholds: Thresholds
        if not learned:
            thresholds = _fixed(rules, settings)
        elif calibration is None:
            vectors, thresholds = await asyncio.to_thread(_automatic, vectors, denies, settings)
        else:
            if denies or calibration.deny is None:
                calibration.check_probe(vectors[0], settings)
            vectors, thresholds = _calibrated(await starting_vectors(embedder, vectors), denies, calibration)
        first = sum(map(len, searched))
        groups.append(Group(rules, reader, thresholds, denies, passages, slice(first, first + len(rules))))
        searched.append(vectors)
    return groups, np.concatenate(searched)


def _fixed(rules: Sequence[ListedRule], settings: SemanticPlugin) -> Fixed:
    minimums = [to_similarity(rule.distance or 0, settings) - _ROUNDING for rule in rules]
    return Fixed(np.array(minimums, np.float32))


def _automatic(rules: Matrix, denies: bool, settings: SemanticPlugin) -> tuple[Matrix, Thresholds]:
    background = Background()
    directions = background.directions(rules)
    if denies:
        return directions, background.deny_thresholds(rules, directions, _usual_length(settings))
    return directions, background.allow_thresholds(directions)


def _calibrated(rules: Matrix, denies: bool, calibration: Calibration) -> tuple[Matrix, Thresholds]:
    if denies:
        assert calibration.deny
        return calibration.deny.vectors(rules), calibration.deny.thresholds()
    assert calibration.allow
    return rules, calibration.allow.thresholds()
