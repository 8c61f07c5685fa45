"""Decides whether a stage's stored record can stand in the next version of its round."""

from dataclasses import dataclass

from liftloop.schemas import catalog
from liftloop.schemas.manifest import StageRecord
from liftloop.tasks.engine.stage import Stage
from liftloop.tasks.engine.state import RoundState, split_key

# Why a record cannot be reused, by what changed. A root cause has words for the user. What only
# follows from another change, such as an earlier stage's output, has None.
Changes = dict[str, str | None]


@dataclass(frozen=True)
class Reuse:
    """The rules of reuse for one version of a round.

    Attributes:
        state: The round, as far as it has been worked out.
        issue: Whether this version is to be issued.
        force: Whether to recompute even what could be reused.
    """

    state: RoundState
    issue: bool
    force: bool

    def is_final(self, stage: Stage, record: StageRecord) -> bool:
        """Whether a record was issued and must be carried unchanged.

        Only a run that issues may go over an issued stage again, and over a frozen one only if it
        gave out no rows, or if tests have been issued since that its rows must respect.
        """
        if not record.issued:
            return False
        if not self.issue:
            return True
        return stage.frozen and _gave_out_rows(record) and not self._predates_tests(record)

    def reason_to_skip(self, stage: Stage) -> str | None:
        """Why the stage does not run in this version, or None if it does."""
        if reason := stage.skip(self.state.built_config):
            return reason
        return "not issued" if stage.only_when_issuing and not self.issue else None

    def changes(self, stage: Stage, record: StageRecord | None) -> Changes:
        """What keeps the stage's last `record` from being reused. Empty if nothing does."""
        if record and self.is_final(stage, record):
            return {}
        if self.reason_to_skip(stage):
            ran_before = record is not None and not record.skipped
            return {"skip": f"{stage.name} is now off"} if ran_before else {}
        if record is None or record.skipped:
            return {"skip": None if stage.only_when_issuing else f"{stage.name} is now on"}

        changes: Changes = {"force": None} if self.force else {}
        if record.version != stage.version:
            changes["version"] = f"the method of {stage.name} changed"
        for key, stored_digest in record.reads.items():
            if self.state.digest(key) != stored_digest:
                scope, name = split_key(key)
                changes[key] = f"config [{name}] changed" if scope == "config" else None
        return changes

    def _predates_tests(self, record: StageRecord) -> bool:
        """Whether the round's tests were planned or assigned after the record looked for them."""
        keys = record.reads.keys() & {"round:plans", "round:assignments"}
        return any(record.reads[key] != self.state.digest(key) for key in keys)


def _gave_out_rows(record: StageRecord) -> bool:
    """Whether a record has rows that people act on. Checks and carried state are not such rows."""
    acted_on = catalog.tables().keys() - {"checks"}
    parts = [part for name in acted_on for part in record.outputs.get(name, [])]
    return any(part.rows or part.origin for part in parts)  # also if all were erased since
