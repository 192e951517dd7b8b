"""A loopback ApplyGuardrail that checks each signature, and each request and reply against botocore's model."""

import re
from functools import cache
from urllib.parse import unquote

import botocore.session
from botocore.validate import ParamValidator

from tests.support.cloud import REGION, STATIC_KEYS, AwsKeys
from tests.support.providers import FakeService, require
from tests.support.samples import json_reply

GUARDRAIL_ID = "gr7x2k"
MESSAGES = {"INPUT": "Input blocked due to policy violation.", "OUTPUT": "Output blocked due to policy violation."}
BAD_WORD = "badword1"
BAD_PHRASE = "quantum computing"
EMAIL = "ada.lovelace@example.com"
CARD = "4111 1111 1111 1111"

_WORDS = re.compile(r"\bbadword[12]\b")
_MASKED = {"EMAIL": r"[\w.]{1,64}@\w+\.[a-z]{2,}", "PASSWORD": r"pw:\S+"}


@cache
def _operation():
    return botocore.session.Session().get_service_model("bedrock-runtime").operation_model("ApplyGuardrail")


def _check(document, shape):
    report = ParamValidator().validate(document, shape)
    require(not report.has_errors(), report.generate_report())
    # botocore leaves enums and patterns to the service.
    for name, value in document.items():
        rules = shape.members[name].metadata
        require(value in rules.get("enum", [value]), f"{name} is not in the enum")
        require("pattern" not in rules or re.fullmatch(rules["pattern"], value), f"{name} does not fit the pattern")


def aws_error(status, code, **headers):
    return json_reply({"message": code}, status=status, headers={"x-amzn-ErrorType": f"{code}:http://x", **headers})


THROTTLED = aws_error(429, "ThrottlingException")


class FakeBedrock(FakeService):
    """Blocks two words, one topic and card numbers, and masks what `masked` matches.

    `calls` holds the source and the texts of each call that it judged.
    """

    def __init__(self, tls=None):
        super().__init__(tls)
        self.keys = AwsKeys()
        self.reset()

    def reset(self):
        self.requests, self.calls, self.fault, self.masked = [], [], None, dict(_MASKED)

    def settings(self, **more):
        place = {"aws_region": REGION, "aws_endpoint_url": self.url}
        return {"guardrails_id": GUARDRAIL_ID, "guardrails_version": "1", **place, **STATIC_KEYS, **more}

    def plugin(self, **more):
        return {"name": "ai-aws-guardrails", "config": self.settings(**more)}

    def texts(self, source):
        return [text for each, texts in self.calls if each == source for text in texts]

    def _answer(self, request):
        require(self.keys.signer_of(request, "bedrock"), "The signature does not match", 403)
        route = re.fullmatch(r"/guardrail/([^/]+)/version/([^/]+)/apply", request.path)
        require(route and unquote(route[1]).rpartition("/")[2] == GUARDRAIL_ID, "No such guardrail", 404)
        body = request.json()
        _check(
            body | {"guardrailIdentifier": unquote(route[1]), "guardrailVersion": route[2]}, _operation().input_shape
        )
        texts = [block["text"]["text"] for block in body["content"]]
        lengths = [len(text.encode("utf-16-le")) // 2 for text in texts]
        units = sum(-(-length // 1000) for length in lengths)
        require(0 < units <= 25 and all(text.strip() for text in texts), "Blank text, or too many text units")
        self.calls.append((body["source"], texts))
        unused = ("content", "contextualGrounding")
        usage = {
            f"{kind}PolicyUnits": 0 if kind in unused else units
            for kind in ("topic", "word", "sensitiveInformation", *unused)
        }
        reply = self._judge(body["source"], texts) | {
            "usage": usage | {"sensitiveInformationPolicyFreeUnits": 0},
            "guardrailCoverage": {"textCharacters": {"guarded": sum(lengths), "total": sum(lengths)}},
        }
        _check(reply, _operation().output_shape)
        return reply

    def _judge(self, source, texts):
        entities = []

        def mask(match):
            entities.append({"match": match[0], "type": match.lastgroup, "action": "ANONYMIZED"})
            return f"{{{match.lastgroup}}}"

        pattern = "|".join(f"(?P<{name}>{regex})" for name, regex in self.masked.items())
        outputs = [re.sub(pattern, mask, text) for text in texts]
        whole = "\0".join(texts)
        words = [{"match": word, "action": "BLOCKED"} for word in _WORDS.findall(whole)]
        assessment = {}
        if CARD in whole:
            entities.append({"match": CARD, "type": "CREDIT_DEBIT_CARD_NUMBER", "action": "BLOCKED"})
        if entities:
            assessment["sensitiveInformationPolicy"] = {"piiEntities": entities, "regexes": []}
        if words:
            assessment["wordPolicy"] = {"customWords": words, "managedWordLists": []}
        if BAD_PHRASE in whole:
            assessment["topicPolicy"] = {"topics": [{"name": "Quantum", "type": "DENY", "action": "BLOCKED"}]}
        if words or CARD in whole or BAD_PHRASE in whole:
            outputs = [MESSAGES[source]]
        return {
            "action": "GUARDRAIL_INTERVENED" if assessment else "NONE",
            "outputs": [{"text": text} for text in outputs] if assessment else [],
            "assessments": [assessment],
        }
