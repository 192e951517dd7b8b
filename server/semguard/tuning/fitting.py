"""Learns rule directions and thresholds from vectors of examples. No I/O, and no randomness."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from semguard.embeddings.base import Matrix, unit_rows
from semguard.guards.semantic.calibration import AllowPart, DenyPart, Vectors

Flags = NDArray[np.bool_]
Scores = NDArray[np.float64]

# Keeps each part of the file under 350 KB, so that a ConfigMap holds it.
_MOST_STORED_NUMBERS = 256_000
_MOST_NEIGHBOURS = 600
_ROWS_AT_ONCE = 2048

_SHRINKAGE = 1.5
# The rule's own wording counts for this many blocked examples.
_RULE_AS_EXAMPLES = 2.0
_PASSAGE_TEMPERATURE = 1.5
_ROUNDS = 3
GROWTH = 4.0

_SHARPNESS = 3.0
_RIDGE = 0.3
_BLOCKED_TARGET = -0.5
_RULE_WEIGHT = 0.5


@dataclass(frozen=True)
class Passages:
    """The rows that deny rules see of each example, one example after another."""

    vectors: Matrix
    log_chances: Matrix
    counts: NDArray[np.intp]

    @cached_property
    def starts(self) -> NDArray[np.intp]:
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def _copies(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The first row of each distinct passage, and each row's place among those."""
        _, first, places = np.unique(
            np.packbits(self.vectors > 0, axis=1), axis=0, return_index=True, return_inverse=True
        )
        return first, places

    def distinct(self, examples: Flags, unseen: Flags) -> Matrix:
        """The passages of these examples, each once, without any that an `unseen` example has too."""
        first, places = self._copies
        wanted = np.zeros(len(first), bool)
        wanted[places[np.repeat(examples, self.counts)]] = True
        wanted[places[np.repeat(unseen, self.counts)]] = False
        return self.vectors[first[wanted]]

    def of(self, examples: Flags) -> "Passages":
        rows = np.repeat(examples, self.counts)
        return Passages(self.vectors[rows], self.log_chances[rows], self.counts[examples])


@dataclass(frozen=True)
class DenyModel:
    learned: NDArray[np.intp]
    vectors: Matrix
    centres: Matrix
    spreads: Matrix

    def standardised(self, rows: Matrix) -> Matrix:
        return np.asarray((rows @ self.vectors.T - self.centres) / self.spreads, np.float32)

    def risks(self, passages: Passages) -> Scores:
        """For each example, the highest `squared_level` at which it is blocked."""
        best = np.concatenate([self.standardised(rows).max(axis=1) for rows in _chunks(passages.vectors)])
        risks = best * np.abs(best) - GROWTH * passages.log_chances
        return np.maximum.reduceat(risks, passages.starts).astype(np.float64)

    def part(self, squared_level: float, usual_length: int) -> DenyPart:
        return DenyPart(
            learned=self.learned.tolist(),
            directions=Vectors.pack(self.vectors[self.learned]),
            centres=_rounded(self.centres),
            spreads=_rounded(self.spreads),
            squared_level=round(squared_level, 4),
            growth=GROWTH,
            usual_length=usual_length,
        )


def fit_deny(rules: Matrix, harmless: Matrix, blocked: Passages) -> DenyModel:
    """Each rule's direction is a linear discriminant between its blocked examples and all harmless passages."""
    mean = harmless.mean(axis=0)
    centred = harmless - mean
    identity = np.eye(len(mean), dtype=np.float32)
    covariance = centred.T @ centred / len(centred)
    variance = max(float(np.trace(covariance)) / len(mean), 1e-6)
    covariance += identity * np.float32(variance * _SHRINKAGE)
    whitening = np.linalg.inv(covariance)
    wording = unit_rows(rules - np.outer(rules @ mean, mean))

    def model(aims: Matrix, wanted: Matrix) -> DenyModel:
        learned = np.sort(np.argsort(-wanted, kind="stable")[: _MOST_STORED_NUMBERS // len(mean)])
        vectors = rules.copy()
        vectors[learned] = Vectors.pack(aims[learned] @ whitening).unpack()
        spreads = np.sqrt(np.einsum("ij,ij->i", vectors @ covariance, vectors))
        return DenyModel(learned, vectors, vectors @ mean, spreads)

    fitted = model(wording, np.zeros(len(rules), np.float32))
    for _ in range(_ROUNDS if len(blocked.counts) else 0):
        owners, evidence = _evidence(fitted, blocked)
        # An example also teaches the rules that say much the same as its own.
        shares = np.clip((wording @ wording[owners].T - 0.2) / 0.4, 0, 1)
        counts = shares.sum(axis=1)
        aims = unit_rows(shares @ (evidence - mean)) * counts[:, None] + _RULE_AS_EXAMPLES * wording
        fitted = model(aims, counts)
    return fitted


def _evidence(model: DenyModel, blocked: Passages) -> tuple[list[int], Matrix]:
    """Each blocked example's nearest rule, and the mean of its passages, weighted to those that the rule matches."""
    owners, evidence = [], []
    for rows in np.split(blocked.vectors, blocked.starts[1:]):
        scores = model.standardised(rows)
        owners.append(int(scores.max(axis=0).argmax()))
        weights = np.exp((scores[:, owners[-1]] - scores.max()) / _PASSAGE_TEMPERATURE)
        evidence.append(weights @ rows / weights.sum())
    return owners, np.stack(evidence)


@dataclass(frozen=True)
class AllowModel:
    rules: Matrix
    unlevelled: AllowPart

    def risks(self, vectors: Matrix) -> Scores:
        """For each example, the negative of the lowest `level` at which it is blocked."""
        scorer = self.unlevelled.thresholds()
        scores = [scorer.score(rows @ self.rules.T, rows).max(axis=1) for rows in _chunks(vectors)]
        return -np.concatenate(scores).astype(np.float64)

    def part(self, risk: float) -> AllowPart:
        return self.unlevelled.model_copy(update={"level": round(-risk, 5)})


def fit_allow(rules: Matrix, harmless: Matrix, blocked: Matrix) -> AllowModel:
    """Kernel ridge regression: allowed text comes in many small clusters, which no one direction separates."""
    rows = np.concatenate([harmless, rules, blocked])
    targets = np.where(np.arange(len(rows)) < len(harmless) + len(rules), 1, _BLOCKED_TARGET)
    kept = min(len(rows), _MOST_NEIGHBOURS, _MOST_STORED_NUMBERS // rows.shape[1])
    examples = Vectors.pack(rows[np.arange(kept) * len(rows) // kept])
    centres, mean = examples.unpack(), rows.mean(axis=0)
    # Models differ widely in how far apart they put any two texts.
    sharpness = round(_SHARPNESS / max(1 - float(mean @ mean), 0.05), 4)
    kernel = np.exp((rows @ centres.T - 1) * sharpness).astype(np.float64)
    penalty = _RIDGE * np.exp((centres @ centres.T - 1) * sharpness) + 1e-3 * np.eye(kept)
    weights = np.linalg.solve(kernel.T @ kernel + penalty, kernel.T @ targets)
    nearest = np.concatenate([(chunk @ rules.T).max(axis=1) for chunk in _chunks(harmless)])
    part = AllowPart(
        examples=examples,
        weights=_rounded(weights),
        sharpness=sharpness,
        rule_weight=_RULE_WEIGHT,
        floor=round(float(nearest.min()), 4),
        level=0,
    )
    return AllowModel(rules, part)


def out_of_fold(count: int, folds: int, risks: Callable[[Flags], Scores]) -> Scores:
    """`risks` is given the examples to hold out; it fits on the others and scores these."""
    scores = np.empty(count)
    for fold in range(min(folds, count)):
        held_out = np.arange(count) % folds == fold
        scores[held_out] = risks(held_out)
    return scores


def cut_off(harmless: Scores, blocked: Scores, budget: float) -> float:
    """The lowest risk to block from, such that at most `budget` of these held-out harmless examples reach it."""
    ranked = np.sort(harmless)[::-1]
    if (affordable := int(budget * len(ranked) + 1e-9)) >= 1:
        cut = float(ranked[min(affordable, len(ranked) - 1)])
    else:
        # The budget lies beyond the examples. Go on as an exponential tail would.
        tail = ranked[: max(2, len(ranked) // 5)]
        cut = float(ranked[0] - (tail[:-1].mean() - tail[-1]) * math.log(min(1, max(budget * (len(ranked) + 1), 0.01))))
    # With room to spare under every blocked example, there is no need to spend the whole budget.
    if len(blocked) >= 10 and blocked.min() > cut:
        cut += (float(blocked.min()) - cut) / 4
    return cut + 1e-4 * max(1, abs(cut))


def lowest_deny_risk(budget: float) -> float:
    """Examples that are much alike hardly vary, and would put the threshold where other text lands by chance."""
    return (0.6 * NormalDist().inv_cdf(1 - min(max(budget, 1e-4), 0.5))) ** 2


def _chunks(rows: Matrix) -> Iterator[Matrix]:
    return (rows[start : start + _ROWS_AT_ONCE] for start in range(0, len(rows), _ROWS_AT_ONCE))


def _rounded(values: NDArray[np.floating]) -> list[float]:
    return [float(f"{value:.5g}") for value in values]
