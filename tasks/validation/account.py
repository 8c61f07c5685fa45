"""Accounts for every row of a source, and words the refusal if too many are bad."""

import json
from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from liftloop.schemas.checks import Check
from liftloop.schemas.reasons import REASONS, ReasonName
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.tally import Tally

_MAX_DETAIL_LENGTH = 200  # a detail quotes a cell, and a cell can be of any length


def account_for_rows(ctx: StageContext, source: str, tally: Tally) -> str | None:
    """Writes a source's row counts, quarantine, suite and `valid_rows` check.

    Returns:
        Why the round must stop, or None if it can go on.
    """
    _write_row_counts(ctx, source, tally)
    ctx.write_parts("quarantine", tally.quarantine)
    if not tally.judged:
        return None
    _write_suite(ctx, source, tally)
    ctx.write_checks([_valid_rows_check(source, tally)])
    return _reason_to_stop(source, tally, ctx.config.validation.max_bad_share)


def account_for_built_rows(ctx: StageContext, source: str, tally: Tally) -> None:
    """Does the same for rows that liftloop built. They come from no file, and stop no round."""
    if not tally.judged:
        return
    _write_counts(ctx, source, tally, rows_other_rounds=0)
    ctx.write_parts("quarantine", tally.quarantine)
    _write_suite(ctx, source, tally)
    ctx.write_checks([_valid_rows_check(source, tally)])


def refusal_message(round_id: str, problems: Iterable[str]) -> str:
    """The message for a round that stops because of these problems."""
    listed = "\n".join(problems)
    return (
        f"{round_id} was refused, and nothing of it is published. {listed}\n"
        f"To list every such row: liftloop check --round {round_id} --bad-rows bad_rows.csv"
    )


def _write_row_counts(ctx: StageContext, source: str, tally: Tally) -> None:
    """Writes where the source's rows went, after making sure that none was lost on the way."""
    ingested = ctx.source(source)
    assert ingested is not None
    tally = replace(tally, filtered=tally.filtered + ingested.forgotten)
    rows_in = ingested.rows_in - tally.filtered
    rows_other_rounds = ingested.rows_in - ingested.rows
    if rows_in != tally.judged + rows_other_rounds:
        raise RuntimeError(
            f"Rows of [{source}] are unaccounted for: {rows_in} in, {tally.used} used, "
            f"{tally.quarantined} quarantined and {rows_other_rounds} of other rounds."
        )
    _write_counts(ctx, source, tally, rows_other_rounds)


def _write_counts(ctx: StageContext, source: str, tally: Tally, rows_other_rounds: int) -> None:
    counts = {
        "source": source,
        "rows_in": tally.judged + rows_other_rounds,
        "rows_used": tally.used,
        "rows_quarantined": tally.quarantined,
        "rows_other_rounds": rows_other_rounds,
        "rows_filtered": tally.filtered,
    }
    ctx.write("row_counts", pd.DataFrame([counts]))


def _write_suite(ctx: StageContext, source: str, tally: Tally) -> None:
    """Writes the suite, and how many rows failed each of its expectations."""
    ctx.write_bytes("suites", json.dumps(tally.suite, indent=1, sort_keys=True).encode(), "json")
    results = [
        {
            "suite": source,
            "expectation": expectation["type"],
            "column": expectation["kwargs"]["column"],
            "reason": expectation["meta"]["reason"],
            "rows": tally.judged,
            "unexpected": tally.failures[expectation["meta"]["rule"]],
        }
        for expectation in tally.suite["expectations"]
    ]
    ctx.write("suite_results", pd.DataFrame(results))


def _valid_rows_check(source: str, tally: Tally) -> Check:
    bad_counts = tally.bad_counts()
    detail = _bad_rows_summary(source, tally)
    if bad_counts:
        detail += ": " + ", ".join(f"{count:,} {reason}" for reason, count in bad_counts.items())
    return Check(None, "valid_rows", passed=not bad_counts, detail=detail)


def _bad_rows_summary(source: str, tally: Tally) -> str:
    return f"{tally.bad:,} of {tally.judged:,} rows of [{source}] are bad"


def _reason_to_stop(source: str, tally: Tally, max_bad_share: float) -> str | None:
    """Why the round must stop: a row is fatal, all are bad, or too large a share is."""
    reasons = list(tally.bad_counts())
    fatal_reasons = [reason for reason in reasons if REASONS[reason].severity == "fatal"]
    if fatal_reasons:
        return _explain(f"[{source}] has rows that need a decision.", fatal_reasons, tally)

    summary = _bad_rows_summary(source, tally)
    if tally.bad == tally.judged:
        return _explain(f"{summary}.", reasons, tally)

    bad_share = tally.bad / tally.judged
    if bad_share > max_bad_share:
        heading = (
            f"{summary} ({bad_share:.1%}), and [validation] max_bad_share allows "
            f"{max_bad_share * 100:g}%."
        )
        return _explain(heading, reasons, tally)
    return None


def _explain(heading: str, reasons: Iterable[ReasonName], tally: Tally) -> str:
    """The heading, then each reason's meaning, its first few rows and its fix."""
    lines = [heading]
    for name in reasons:
        reason = REASONS[name]
        lines.append(f"  {name} ({tally.reasons[name]:,}): {reason.meaning}")
        for example in tally.examples[name]:
            line = f"    {example.file}, row {example.row}"
            if example.detail != reason.meaning:
                line += f": {example.detail[:_MAX_DETAIL_LENGTH]}"
            lines.append(line)
        lines.append(f"    Fix: {reason.advice}")
    return "\n".join(lines)
