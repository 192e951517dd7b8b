"""A plugin's rules as one list, deny rules first."""

from dataclasses import dataclass
from typing import TypeAlias

from semguard.config.plugins import PromptGuardSettings, ResponseGuardSettings

SemanticPlugin: TypeAlias = PromptGuardSettings | ResponseGuardSettings

# Kong's default, used with every model but the bundled one.
DEFAULT_DISTANCE = 0.5


@dataclass(frozen=True, slots=True)
class ListedRule:
    # Safe to log: the rule's `name`, or its place in the config, such as `deny[3]`.
    name: str
    text: str
    denies: bool
    # The similarity at which it matches, or None if its threshold is automatic.
    similarity: float | None


def list_rules(settings: SemanticPlugin) -> list[ListedRule]:
    fallback = settings.threshold
    if fallback is None and settings.embeddings is not None:
        fallback = DEFAULT_DISTANCE
    listed = []
    for kind, rules in (("deny", settings.rules.deny), ("allow", settings.rules.allow)):
        for position, rule in enumerate(rules):
            distance = fallback if rule.threshold is None else rule.threshold
            similarity = None if distance is None else to_similarity(distance, settings)
            listed.append(ListedRule(rule.name or f"{kind}[{position}]", rule.text, kind == "deny", similarity))
    return listed


def to_similarity(distance: float, settings: SemanticPlugin) -> float:
    return 1 - (distance**2 / 2 if settings.vectordb.distance_metric == "euclidean" else distance)


def scans_passages(settings: SemanticPlugin) -> bool:
    return settings.scan == "passages" if settings.scan else settings.threshold is None
