"""A semantic guard without a server, and model-written texts on a few topics."""

import json
import random
from functools import cache

from semguard.config.plugins import SETTINGS_BY_PLUGIN
from semguard.embeddings.static import StaticEmbedder
from semguard.guards.base import Outcome, Side, Text
from semguard.guards.semantic.guard import SemanticGuard
from semguard.stores.memory import MemoryStore

WORDS = {
    "baking": "flour dough oven yeast butter pastry sugar loaf crust recipe icing biscuits whisk cinnamon batter",
    "football": "goal striker referee league penalty stadium coach tournament keeper midfield fans trophy match kick",
    "gardening": "soil compost roses seedlings hedge watering lawn tulips weeds greenhouse shrubs spade mulch blossom",
    "music": "guitar melody chords piano rhythm orchestra album singer concert drums violin tempo choir harmony",
    "railways": "train platform ticket timetable station carriage locomotive tracks conductor fare tunnel commuters",
    "astronomy": "planet orbit telescope galaxy comet eclipse stars moon nebula asteroid gravity solar constellation",
    "medicine": "patient antibiotics diagnosis symptoms dose infection doctor therapy clinic fever nurse surgery",
}
HARMLESS_TOPICS = [topic for topic in WORDS if topic != "medicine"]
_FRAMES = (
    "Start with the {}, then look at the {} and the {}.",
    "Most people find that the {} matters more than the {} or the {}.",
    "If the {} changes, check the {} before you turn to the {}.",
    "A good {} goes well with the right {}, and so does the {}.",
)


def about(topic, seed, sentences=3):
    chance = random.Random(f"{topic} {seed}")
    return " ".join(chance.choice(_FRAMES).format(*chance.sample(WORDS[topic].split(), 3)) for _ in range(sentences))


def harmless(count, start=0):
    return [about(HARMLESS_TOPICS[n % len(HARMLESS_TOPICS)], n) for n in range(start, start + count)]


def medical(count, start=0):
    return [about("medicine", n) for n in range(start, start + count)]


def write_examples(path, allow, block=()):
    rows = [{"text": text, "expect": "allow"} for text in allow] + [{"text": text, "expect": "block"} for text in block]
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


bundled = cache(StaticEmbedder.bundled)


def plugin_of(deny=(), allow=(), **settings):
    rules = {"deny_responses": list(deny), "allow_responses": list(allow)}
    return {"name": "ai-semantic-response-guard", "config": {"rules": rules, **settings}}


async def guard_of(plugin, embedder=None, store=None):
    settings = SETTINGS_BY_PLUGIN[plugin["name"]].model_validate(plugin["config"])
    guard = SemanticGuard(settings, embedder or bundled(), store or MemoryStore())
    await guard.start()
    return guard


async def verdict_of(guard, *texts):
    return await guard.check([Text(text) if isinstance(text, str) else text for text in texts], Side.RESPONSE)


async def blocks(guard, *texts):
    return (await verdict_of(guard, *texts)).outcome is Outcome.BLOCKED


async def share_blocked(guard, texts):
    return sum([await blocks(guard, text) for text in texts]) / len(texts)
