"""A plugin's rules as one list, with Kong's threshold settings worked out."""

from dataclasses import dataclass
from typing import TypeAlias

from semguard.config.plugins import PromptGuardSettings, ResponseGuardSettings

SemanticPlugin: TypeAlias = PromptGuardSettings | ResponseGuardSettings

# Kong's default, for every model but the bundled one.
DEFAULT_DISTANCE = 0.5


@dataclass(frozen=True, slots=True)
class ListedRule:
    # Safe to log: the rule's `name`, or its place in the config, such as `deny[3]`.
    name: str
    text: str
    denies: bool
    # The largest distance that matches, or None if the threshold is automatic or calibrated.
    distance: float | None
    passages: bool


def list_rules(settings: SemanticPlugin, *, bundled: bool, calibrated: bool) -> list[ListedRule]:
    """Deny rules first. A calibration replaces every threshold but a rule's own."""
    fallback = settings.threshold
    if calibrated:
        fallback = None
    elif fallback is None and not bundled:
        fallback = DEFAULT_DISTANCE
    listed = []
    for kind, rules in (("deny", settings.rules.deny), ("allow", settings.rules.allow)):
        for position, rule in enumerate(rules):
            has_threshold = rule.threshold is not None or settings.threshold is not None
            passages = kind == "deny" and (settings.scan == "passages" if settings.scan else not has_threshold)
            distance = fallback if rule.threshold is None else rule.threshold
            listed.append(ListedRule(rule.name or f"{kind}[{position}]", rule.text, kind == "deny", distance, passages))
    return listed


def to_similarity(distance: float, settings: SemanticPlugin) -> float:
    return 1 - (distance**2 / 2 if settings.vectordb.distance_metric == "euclidean" else distance)


def to_distance(similarity: float, settings: SemanticPlugin) -> float:
    gap = max(0.0, 1 - similarity)
    return float((2 * gap) ** 0.5) if settings.vectordb.distance_metric == "euclidean" else gap
