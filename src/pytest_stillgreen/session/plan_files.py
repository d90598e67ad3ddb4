"""A run's dealings with a saved plan: following one, taking a shard of it, and writing one for `stillgreen plan`."""

import json
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from pathlib import Path

import pytest

from ..decide import saved_plan
from ..decide.planner import Policy, Verdict, Veto
from ..decide.shards import groups_of
from ..decide.traces import Traces
from ..inputs.current import CurrentDigests
from ..store.index import Index
from .collecting.items import Profile, needs_of


class PlanFiles:
    def __init__(
        self,
        config: pytest.Config,
        plan: saved_plan.Document | None,
        today: CurrentDigests,
        profiles: Mapping[pytest.Item, Profile],
    ) -> None:
        self._options, self._plan, self._today, self._profiles = config.option, plan, today, profiles

    def follow(self, verdicts: Sequence[Verdict], index: Index | None, policy: Policy, veto: Veto) -> None:
        """What this run is asked to validate runs all the same."""
        if self._plan is not None:
            withdrawn = index.withdrawals.times() if index else {}
            try:
                saved_plan.follow(self._plan, verdicts, self._identities(), withdrawn, self._today)
            except saved_plan.Refusal as refusal:
                raise pytest.UsageError(f"--cache-plan: {refusal}") from None
            policy.apply(verdicts, veto)

    def of_this_shard(self, verdicts: list[Verdict]) -> list[Verdict]:
        if self._plan is None or not self._options.cache_shard:
            return verdicts
        own = saved_plan.shard(self._plan, self._identities(), *self._options.cache_shard)
        return [verdict for verdict in verdicts if verdict.nodeid in own]

    def write(
        self, verdicts: Sequence[Verdict], linked: Collection[str], index: Index | None, traces: Traces | None
    ) -> None:
        """`linked` has the items that hand files to one another."""
        if self._options.cache_plan_output:
            chains = ((item.nodeid, need) for item in self._profiles for need in getattr(item, "follows", ()))
            groups = groups_of([*pairwise(linked), *chains, *needs_of(self._profiles)])
            document = saved_plan.describe(verdicts, self._identities(), groups, index, traces, self._today)
            states = {each.nodeid: each.last_trace for each in verdicts}
            Path(self._options.cache_plan_output).write_text(json.dumps([document, states]), encoding="ascii")

    def _identities(self) -> dict[str, bytes]:
        return {item.nodeid: each.identity for item, each in self._profiles.items()}
