"""Accounts for every row of a source, and words the refusal if too many are bad."""

import json
from collections.abc import Iterable

import pandas as pd

from liftloop.schemas.reasons import REASONS
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.judge import Tally


def account(ctx: StageContext, source: str, tally: Tally) -> str | None:
    """Writes a source's quarantine, row counts, suite and check. Returns why the round must stop, if it must."""
    found = ctx.source(source)
    assert found is not None
    quarantined = sum(part.rows for part in tally.quarantine)
    rows_in, elsewhere = found.rows_in - tally.filtered, found.rows_in - found.rows
    if rows_in != tally.used + quarantined + elsewhere:
        raise RuntimeError(
            f"Rows of [{source}] are unaccounted for: {rows_in} in, {tally.used} used, {quarantined} quarantined "
            f"and {elsewhere} of other rounds."
        )
    counts = {
        "source": source,
        "rows_in": rows_in,
        "rows_used": tally.used,
        "rows_quarantined": quarantined,
        "rows_other_rounds": elsewhere,
        "rows_filtered": tally.filtered,
    }
    ctx.write("row_counts", pd.DataFrame([counts]))
    ctx.write_parts("quarantine", tally.quarantine)
    rows = tally.used + quarantined
    if not rows:
        return None
    _write_suite(ctx, source, tally, rows)

    bad = {
        reason: count
        for reason, count in tally.reasons.most_common()
        if REASONS[reason].severity != "expected"
    }
    total = sum(bad.values())
    summary = f"{total:,} of {rows:,} rows of [{source}] are bad"
    listed = ", ".join(f"{count:,} {reason}" for reason, count in bad.items())
    write_checks(ctx, "valid_rows", [(None, not bad, f"{summary}: {listed}" if bad else summary)])
    limit = ctx.config.validation.max_bad_share
    if fatal := [reason for reason in bad if REASONS[reason].severity == "fatal"]:
        return "\n".join([f"[{source}] has rows that need a decision.", *_explain(tally, fatal)])
    if total == rows:
        return "\n".join([f"{summary}.", *_explain(tally, bad)])
    if total / rows > limit:
        heading = f"{summary} ({total / rows:.1%}), and [validation] max_bad_share allows {limit * 100:g}%."
        return "\n".join([heading, *_explain(tally, bad)])
    return None


def refusal(round_id: str, problems: Iterable[str]) -> str:
    """The message for a round that stops."""
    return (
        f"{round_id} was refused, and nothing of it is published. " + "\n".join(problems) + "\n"
        f"To list every such row: liftloop check --round {round_id} --bad-rows bad_rows.csv"
    )


def write_checks(
    ctx: StageContext, name: str, findings: Iterable[tuple[str | None, bool, str]]
) -> None:
    """Adds a row to `checks` for each (campaign, passed, detail)."""
    frame = pd.DataFrame(findings, columns=["campaign_id", "passed", "detail"])
    if len(frame):
        ctx.write("checks", frame.assign(name=name))


def _explain(tally: Tally, reasons: Iterable[str]) -> list[str]:
    lines = []
    for reason in reasons:
        meaning, advice, _ = REASONS[reason]
        lines.append(f"  {reason} ({tally.reasons[reason]:,}): {meaning}")
        for file, row, detail in tally.examples[reason]:
            lines.append(
                f"    {file}, row {row}" + ("" if detail == meaning else f": {detail[:200]}")
            )
        lines.append(f"    Fix: {advice}")
    return lines


def _write_suite(ctx: StageContext, source: str, tally: Tally, rows: int) -> None:
    ctx.write_bytes("suites", json.dumps(tally.suite, indent=1, sort_keys=True).encode(), "json")
    results = [
        {
            "suite": source,
            "expectation": expectation["type"],
            "column": expectation["kwargs"]["column"],
            "reason": expectation["meta"]["reason"],
            "rows": rows,
            "unexpected": tally.failures[expectation["meta"]["rule"]],
        }
        for expectation in tally.suite["expectations"]
    ]
    ctx.write("suite_results", pd.DataFrame(results))
