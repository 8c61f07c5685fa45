"""The entries of the chain that take rows out of the store, and what they make of earlier runs.

No manifest is ever rewritten. A removal says which artifacts were replaced or deleted, and every
run before it is read through that.
"""

from collections.abc import Sequence
from typing import Literal

from pydantic import Field

from liftloop.schemas.manifest import FORMAT_VERSION, Artifact, Manifest, Record, SourceSlice


class ForgottenUnits(Record):
    """Units that stay out of every source.

    Attributes:
        hashes: A keyed hash of each id, in hexadecimal.
        key_sha256: The hash of the key, which lies outside the chain.
        probe: The keyed hash of a fixed text, which shows that ids still hash as they did.
    """

    hashes: list[str]
    key_sha256: str
    probe: str


class Removal(Record):
    """An erasure of units, or an expiry of old rows.

    Attributes:
        format: The version of the storage format.
        kind: Which of the two.
        parent: The hash of the entry before this one.
        at: When it was made.
        replaced: By the hash of an artifact, the one that takes its place.
        deleted: The hashes of artifacts that nothing replaces.
        digests: By the digest of a source's rows in a round, that of the rows which remain.
        units: Whom an erasure forgets.
        expired_through: The last round whose rows an expiry removes.
        closed_through: The last round that cannot be recomputed without those rows.
    """

    format: int = FORMAT_VERSION
    kind: Literal["erasure", "expiry"]
    parent: str | None
    at: str
    replaced: dict[str, Artifact] = Field(default_factory=dict)
    deleted: list[str] = Field(default_factory=list)
    digests: dict[str, str] = Field(default_factory=dict)
    units: ForgottenUnits | None = None
    expired_through: str = ""
    closed_through: str = ""


class Removals:
    """A store's removals, each with its position in the chain, oldest first."""

    def __init__(self, placed: Sequence[tuple[int, Removal]]) -> None:
        self.by_position = dict(placed)
        self._fates: dict[str, list[tuple[int, Artifact | None]]] = {}
        for position, removal in placed:
            for sha256, successor in (dict.fromkeys(removal.deleted) | removal.replaced).items():
                self._fates.setdefault(sha256, []).append((position, successor))

    @property
    def erasures(self) -> list[Removal]:
        """Those that forgot units."""
        return [removal for removal in self.by_position.values() if removal.kind == "erasure"]

    @property
    def forgotten(self) -> list[ForgottenUnits]:
        """The units of each erasure."""
        return [removal.units for removal in self.erasures if removal.units]

    @property
    def expired_through(self) -> str:
        """The last round whose rows have expired, or "", which sorts before every round."""
        return max((removal.expired_through for removal in self.by_position.values()), default="")

    @property
    def closed_through(self) -> str:
        """The last round that can no longer be restated, or ""."""
        return max((removal.closed_through for removal in self.by_position.values()), default="")

    def digests_before_erasures(self, digest: str) -> set[str]:
        """The digest of a source's rows, and those that they had before units were erased."""
        digests = {digest}
        for removal in reversed(self.erasures):
            digests |= {old for old, new in removal.digests.items() if new in digests}
        return digests

    def apply(self, run: Manifest, position: int) -> Manifest:
        """The run at `position` in the chain, as the removals after it have left it."""
        if position > max(self.by_position, default=0):
            return run
        stages = []
        for record in run.stages:
            outputs = {
                name: [self._artifact(part, position) for part in parts]
                for name, parts in record.outputs.items()
            }
            stages.append(record.model_copy(update={"outputs": outputs}))
        sources = {name: self._slice(rows, position) for name, rows in run.sources.items()}
        return run.model_copy(update={"stages": stages, "sources": sources})

    def _artifact(self, part: Artifact, since: int) -> Artifact:
        for position, successor in self._fates.get(part.sha256, []):
            if position <= since:
                continue
            if successor is None:
                return part.model_copy(update={"is_gone": True, "changed_at": position})
            successor = successor.model_copy(
                update={"origin": part.identity, "changed_at": position}
            )
            return self._artifact(successor, position)
        return part

    def _slice(self, rows: SourceSlice, since: int) -> SourceSlice:
        parts = [self._artifact(part, since) for part in rows.parts]
        if parts == rows.parts:
            return rows
        digest = rows.digest
        for position, removal in self.by_position.items():
            if position > since:
                digest = removal.digests.get(digest, digest)
        return rows.model_copy(update={"parts": parts, "digest": digest, "origin": rows.identity})
