"""The audit's answers, in words and tables. Each function takes the answer's JSON."""

import json
from collections.abc import Sequence
from typing import Any

from liftloop.cells import cell
from liftloop.cli.output import print_table, say

_ROWS_SHOWN = 25


def print_verify(result: dict[str, Any]) -> None:
    """Prints each mismatch and how to mend them, or that there is none."""
    problems = result["problems"]
    for problem in problems:
        say(f"{problem['path']}: {problem['detail']}")
    counts = f"{result['manifests']:,} manifest(s) and {result['artifacts']:,} artifact(s)"
    for kind, count in result["removals"].items():
        say(f"The chain has {count:,} entr{'y' if count == 1 else 'ies'} of {kind}.")
    if result["unfinished_erasure"]:
        from liftloop.warehouse.erasing import ADVICE

        say(ADVICE[result["unfinished_erasure"]])
    if result["ok"]:
        head = result["head"] or "no runs yet"
        say(f"Verified {counts}. Warehouse: {result['warehouse']}. Head: {head}")
        return
    if all(problem["kind"] == "warehouse" for problem in problems):
        fix = "`liftloop rebuild` mends the warehouse"
    else:
        fix = "Restore those files from a backup"
    say(f"{len(problems):,} mismatch(es) among {counts}. {fix}.")


def print_replay(result: dict[str, Any]) -> None:
    """Prints how each stage compares, which versions changed, and whether the run is reproduced."""
    rows = [
        (stage["stage"], stage["as_of"], stage["result"], "; ".join(stage["differences"]))
        for stage in result["stages"]
    ]
    print_table(("stage", "as of", "result", "differences"), rows)
    for name, change in result["versions_changed"].items():
        say(f"{name} was {change['then']} and is now {change['now']}.")
    verdict = "is reproduced" if result["ok"] else "is not reproduced"
    lost = sum(stage["result"] in ("erased", "expired") for stage in result["stages"])
    if lost and result["ok"]:
        verdict = (
            f"has {lost} stage(s) that can no longer be recomputed, and "
            f"{len(rows) - lost} that are reproduced"
        )
    say(f"Run {result['run_id']} {verdict}.")


def print_trace(result: dict[str, Any]) -> None:
    """Prints an effect, and all that it rests on."""
    effect = result["effect"]
    say(f"{effect['campaign_id']}, {effect['method']}: {_effect_text(effect)}")
    say(f"Run {result['run_id']}, started {result['started_at']}, seed {result['seed']}")
    _print_artifacts([stage for stage in result["stages"] if stage["run_id"] == result["run_id"]])
    lost = [
        (stage["run_id"], stage["stage"], stage["not_recomputable"])
        for stage in reversed(result["stages"])
        if stage["not_recomputable"]
    ]
    _print_section("Can no longer be recomputed", ("run", "stage", "why"), lost)
    _print_input_files(result["inputs"])
    _print_row_counts(result["row_counts"])
    _print_checks(result["checks"])
    say("\nConfig")
    for section, values in result["config"].items():
        say(f"[{section}] {json.dumps(values, ensure_ascii=False)}")
    say("\nVersions")
    say(", ".join(f"{name} {version}" for name, version in result["versions"].items()))


def print_diff(result: dict[str, Any]) -> None:
    """Prints what differs between two runs: first the causes, then the effects and picks."""
    causes = " and ".join(result["causes"]) or "none of data, config and code"
    say(
        f"{result['before']} to {result['after']}: {len(result['effects']):,} effect(s) and "
        f"{len(result['picks']):,} pick(s) changed. What differs: {causes}."
    )
    _print_data_changes(result["data"])
    _print_setting_changes("Config", result["config"])
    _print_setting_changes("Code", result["code"])
    _print_effect_changes(result["effects"])
    _print_pick_changes(result["picks"])


def _print_artifacts(stages: list[dict[str, Any]]) -> None:
    rows = []
    for stage in stages:
        label = f"{stage['stage']} v{stage['version']}"
        for part in stage["artifacts"]:
            rows.append((label, stage["computed_in"], part["output"], part["rows"], part["path"]))
    columns = ("stage", "computed in", "output", "rows", "path")
    _print_section("Artifacts of this run", columns, rows)


def _print_input_files(files: list[dict[str, Any]]) -> None:
    keys = ("round_id", "source", "path", "rows", "rows_in_round", "sha256")
    columns = ("round", "source", "path", "rows", "in round", "sha256")
    rows = [[file[key] for key in keys] for file in reversed(files)]
    _print_section("Input files, latest round first", columns, rows)


def _print_row_counts(counts: list[dict[str, Any]]) -> None:
    if counts:
        rows = [list(row.values()) for row in reversed(counts)]
        _print_section("Row counts", list(counts[0]), rows)


def _print_checks(checks: list[dict[str, Any]]) -> None:
    latest_first = sorted(checks, key=lambda check: check["round_id"], reverse=True)
    failed_first = sorted(latest_first, key=lambda check: bool(check["passed"]))
    rows = [
        (check["round_id"], check["name"], check["passed"], check["detail"])
        for check in failed_first
    ]
    _print_section("Checks, failed first", ("round", "name", "passed", "detail"), rows)


def _print_data_changes(changes: list[dict[str, Any]]) -> None:
    rows = [
        (
            change["round_id"],
            change["source"],
            change["rows_before"],
            change["rows_after"],
            ", ".join(change["files"]),
        )
        for change in changes
    ]
    _print_section("Data", ("round", "source", "rows before", "rows after", "files"), rows)


def _print_setting_changes(title: str, changes: list[dict[str, Any]]) -> None:
    rows = [
        (change["key"], _setting_text(change["before"]), _setting_text(change["after"]))
        for change in changes
    ]
    _print_section(title, ("key", "before", "after"), rows)


def _print_effect_changes(changes: list[dict[str, Any]]) -> None:
    ordered = sorted(changes, key=lambda change: (change["method"] != "fused", -_move(change)))
    rows = [
        (
            change["campaign_id"],
            change["method"],
            _effect_text(change["before"]),
            _effect_text(change["after"]),
        )
        for change in ordered
    ]
    columns = ("campaign", "method", "before", "after")
    _print_section("Effects, headline and largest moves first", columns, rows)


def _print_pick_changes(changes: list[dict[str, Any]]) -> None:
    rows = [
        (change["campaign_id"], _pick_text(change["before"]), _pick_text(change["after"]))
        for change in changes
    ]
    _print_section("Picks", ("campaign", "before", "after"), rows)


def _print_section(title: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Prints the first rows of a table under a title, or nothing if there are none."""
    if not rows:
        return
    say(f"\n{title}")
    print_table(columns, rows[:_ROWS_SHOWN])
    if len(rows) > _ROWS_SHOWN:
        say(f"... and {len(rows) - _ROWS_SHOWN:,} more in --format json")


def _move(change: dict[str, Any]) -> float:
    """How far an estimate moved."""
    return abs(_estimate_or_zero(change["after"]) - _estimate_or_zero(change["before"]))


def _estimate_or_zero(effect: dict[str, Any] | None) -> float:
    if effect is None or effect["estimate"] is None:
        return 0.0
    return effect["estimate"]


def _effect_text(effect: dict[str, Any] | None) -> str:
    if effect is None:
        return "none"
    text = cell(effect["estimate"])
    if effect["ci_low"] is not None:
        text += f" [{cell(effect['ci_low'])}, {cell(effect['ci_high'])}]"
    return f"{text} {effect['status']}".strip()


def _pick_text(pick: dict[str, Any] | None) -> str:
    if pick is None:
        return "not picked"
    issued = ", issued" if pick["issued"] else ""
    return f"rank {pick['rank']}, {cell(pick['units'])} units{issued}"


def _setting_text(value: Any) -> str:
    return "(not set)" if value is None else json.dumps(value, ensure_ascii=False)
