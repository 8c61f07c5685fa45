"""The audit's answers, in words and tables."""

import json
from typing import Any

from liftloop.cells import cell
from liftloop.cli.output import print_table, say

_SHOWN = 25


def print_verify(result: dict[str, Any]) -> None:
    for problem in result["problems"]:
        say(f"{problem['path']}: {problem['detail']}")
    counts = f"{result['manifests']:,} manifest(s) and {result['artifacts']:,} artifact(s)"
    if result["ok"]:
        say(
            f"Verified {counts}. Warehouse: {result['warehouse']}. Head: {result['head'] or 'no runs yet'}"
        )
        return
    only_derived = all(problem["kind"] == "warehouse" for problem in result["problems"])
    fix = (
        "`liftloop rebuild` mends the warehouse"
        if only_derived
        else "Restore those files from a backup"
    )
    say(f"{len(result['problems']):,} mismatch(es) among {counts}. {fix}.")


def print_replay(result: dict[str, Any]) -> None:
    rows = [
        (each["stage"], each["as_of"], each["result"], "; ".join(each["differences"]))
        for each in result["stages"]
    ]
    print_table(("stage", "as of", "result", "differences"), rows)
    for name, change in result["versions_changed"].items():
        say(f"{name} was {change['then']} and is now {change['now']}.")
    say(f"Run {result['run_id']} {'is reproduced' if result['ok'] else 'is not reproduced'}.")


def print_trace(result: dict[str, Any]) -> None:
    effect = result["effect"]
    say(f"{effect['campaign_id']}, {effect['method']}: {_effect(effect)}")
    say(f"Run {result['run_id']}, started {result['started_at']}, seed {result['seed']}")
    _section(
        "Artifacts of this run",
        ("stage", "computed in", "output", "rows", "path"),
        [
            (
                f"{stage['stage']} v{stage['version']}",
                stage["computed_in"],
                part["output"],
                part["rows"],
                part["path"],
            )
            for stage in result["stages"]
            if stage["run_id"] == result["run_id"]
            for part in stage["artifacts"]
        ],
    )
    _section(
        "Input files, latest round first",
        ("round", "source", "path", "rows", "in round", "sha256"),
        [
            tuple(
                file[key]
                for key in ("round_id", "source", "path", "rows", "rows_in_round", "sha256")
            )
            for file in result["inputs"][::-1]
        ],
    )
    if counts := result["row_counts"][::-1]:
        _section("Row counts", tuple(counts[0]), [tuple(row.values()) for row in counts])
    checks = sorted(
        result["checks"], key=lambda check: (not check["passed"], check["round_id"]), reverse=True
    )
    rows = [
        (check["round_id"], check["name"], check["passed"], check["detail"]) for check in checks
    ]
    _section("Checks, failed first", ("round", "name", "passed", "detail"), rows)
    say("\nConfig")
    for name, values in result["config"].items():
        say(f"[{name}] {json.dumps(values, ensure_ascii=False)}")
    say(
        f"\nVersions\n{', '.join(f'{name} {version}' for name, version in result['versions'].items())}"
    )


def print_diff(result: dict[str, Any]) -> None:
    causes = " and ".join(result["causes"]) or "none of data, config and code"
    say(
        f"{result['before']} to {result['after']}: {len(result['effects']):,} effect(s) and "
        f"{len(result['picks']):,} pick(s) changed. What differs: {causes}."
    )
    _section(
        "Data",
        ("round", "source", "rows before", "rows after", "files"),
        [(*list(change.values())[:4], ", ".join(change["files"])) for change in result["data"]],
    )
    for cause in ("config", "code"):
        rows = [
            (each["key"], *(_setting(each[side]) for side in ("before", "after")))
            for each in result[cause]
        ]
        _section(cause.capitalize(), ("key", "before", "after"), rows)
    effects = sorted(
        result["effects"], key=lambda change: (change["method"] != "fused", -_move(change))
    )
    _section(
        "Effects, headline and largest moves first",
        ("campaign", "method", "before", "after"),
        [
            (each["campaign_id"], each["method"], _effect(each["before"]), _effect(each["after"]))
            for each in effects
        ],
    )
    picks = [
        (each["campaign_id"], _pick(each["before"]), _pick(each["after"]))
        for each in result["picks"]
    ]
    _section("Picks", ("campaign", "before", "after"), picks)


def _section(title: str, columns: tuple[str, ...], rows: list[Any]) -> None:
    if rows:
        say(f"\n{title}")
        print_table(columns, rows[:_SHOWN])
    if len(rows) > _SHOWN:
        say(f"... and {len(rows) - _SHOWN:,} more in --format json")


def _effect(row: dict[str, Any] | None) -> str:
    if row is None:
        return "none"
    interval = (
        f" [{cell(row['ci_low'])}, {cell(row['ci_high'])}]" if row["ci_low"] is not None else ""
    )
    return f"{cell(row['estimate'])}{interval} {row['status']}".strip()


def _move(change: dict[str, Any]) -> float:
    before, after = ((change[side] or {}).get("estimate") or 0.0 for side in ("before", "after"))
    return abs(after - before)


def _pick(row: dict[str, Any] | None) -> str:
    if row is None:
        return "not picked"
    return f"rank {row['rank']}, {cell(row['units'])} units{', issued' if row['issued'] else ''}"


def _setting(value: Any) -> str:
    return "(not set)" if value is None else json.dumps(value, ensure_ascii=False)
