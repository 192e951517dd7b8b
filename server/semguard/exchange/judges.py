"""A route's guards, each with the part it plays on one side of a call."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

from semguard.config.model import Plugin
from semguard.config.plugins import AwsGuardSettings, PromptGuardSettings, ResponseGuardSettings, body_limit
from semguard.exchange.selection import Selection, for_aws_guard, for_prompt_guard, from_inputs
from semguard.formats.transcript import Transcript
from semguard.guards.base import Guard, Side
from semguard.policies.policy_set import PolicySet

# Scripts that put no spaces between words count by the character.
_UNSPACED = "\u0e00-\u0eff\u3000-\u9fff"
_WORD = re.compile(rf"[{_UNSPACED}]|[^\s{_UNSPACED}]+")


@dataclass(frozen=True, slots=True)
class Windowing:
    size: float
    # How much a fragment adds to a window, given the character before it.
    measure: Callable[[str, str], int]
    # Characters of released text that each check sees again.
    overlap: int
    # Whether the whole text is judged again at the end.
    rejudge: bool


def _characters(before: str, fragment: str) -> int:
    return len(fragment)


def _words(before: str, fragment: str) -> int:
    return len(_WORD.findall(before + fragment)) - len(_WORD.findall(before))


@dataclass(frozen=True, slots=True, eq=False)
class Judge:
    plugin: Plugin
    guard: Guard
    side: Side
    enforcing: bool
    select_prompt: Callable[[Transcript], Selection] = from_inputs
    # None if the whole reply has to be held.
    windowing: Windowing | None = None
    has_allow_rules: bool = False
    masks: bool = False
    body_bytes: int | None = None

    @property
    def bland_message(self) -> str:
        return "bad request" if self.side is Side.PROMPT else "bad response"


def _judges(plugin: Plugin, guard: Guard) -> list[Judge]:
    settings = plugin.settings
    judge = partial(Judge, plugin, guard, enforcing=settings.mode == "enforce")
    match settings:
        case PromptGuardSettings():
            select = partial(for_prompt_guard, settings)
            return [judge(Side.PROMPT, select_prompt=select, body_bytes=settings.max_request_body_size)]
        case ResponseGuardSettings():
            windowing = Windowing(settings.window_size, _characters, overlap=400, rejudge=True)
            return [
                judge(
                    Side.RESPONSE,
                    windowing=windowing if settings.streaming == "windowed" else None,
                    has_allow_rules=bool(settings.rules.allow),
                    body_bytes=settings.rules.max_response_body_size,
                )
            ]
        case AwsGuardSettings():
            # The default window and this overlap fit one of Bedrock's 1,000-character units.
            windowing = Windowing(settings.response_buffer_size, _words, overlap=200, rejudge=False)
            streams = settings.streaming == "windowed" and not settings.allow_masking
            by_mode = {
                "INPUT": judge(
                    Side.PROMPT, select_prompt=partial(for_aws_guard, settings), masks=settings.allow_masking
                ),
                "OUTPUT": judge(Side.RESPONSE, windowing=windowing if streams else None, masks=settings.allow_masking),
            }
            return [each for mode, each in by_mode.items() if settings.guarding_mode in (mode, "BOTH")]


class Panel:
    """The judges of one side, in the order that they run."""

    def __init__(self, judges: list[Judge]) -> None:
        # Local checks go first, so that a call they block costs no Bedrock units.
        self.judges = sorted(judges, key=lambda j: (isinstance(j.plugin.settings, AwsGuardSettings), j.enforcing))
        self.enforcing = [judge for judge in self.judges if judge.enforcing]
        self.masks = any(judge.masks for judge in self.enforcing)
        self.windowed = bool(self.enforcing) and all(judge.windowing for judge in self.enforcing)
        limits = [judge.body_bytes for judge in self.enforcing or judges if judge.body_bytes is not None]
        self.body_bytes = min(map(body_limit, limits), default=body_limit(None))


class Route:
    def __init__(self, policies: PolicySet, plugins: tuple[Plugin, ...]) -> None:
        by_plugin = {plugin: _judges(plugin, policies.guards[plugin]) for plugin in plugins}
        judges = [judge for each in by_plugin.values() for judge in each]
        self.prompt = Panel([judge for judge in judges if judge.side is Side.PROMPT])
        self.response = Panel([judge for judge in judges if judge.side is Side.RESPONSE])
        self.everyone = Panel(judges)
        self.embeddings = Panel(
            [each[0] for plugin, each in by_plugin.items() if plugin.settings.genai_category == "text/embeddings"]
        )
        # For a body on some other path, which may be an embeddings call or a prompt.
        self.prompt_or_embeddings = Panel(list(dict.fromkeys(self.prompt.judges + self.embeddings.judges)))
        self.family = next((plugin.settings.llm_format for plugin in plugins if plugin.settings.llm_format), None)
        self.blocks_unrecognised = policies.config.unrecognised == "block"


_ROUTES: WeakKeyDictionary[PolicySet, dict[tuple[Plugin, ...], Route]] = WeakKeyDictionary()


def route_for(policies: PolicySet, plugins: tuple[Plugin, ...]) -> Route:
    routes = _ROUTES.setdefault(policies, {})
    if plugins not in routes:
        routes[plugins] = Route(policies, plugins)
    return routes[plugins]
