"""What the plugin says at the end of a run."""

import shlex
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import pytest

from ...corpus import is_manifest_name
from ...decide.bookkeeper import Bookkeeper
from ...decide.planner import Verdict
from ...decide.savings import Savings
from ...store.rows import VALIDATIONS_TO_REGAIN_TRUST
from ..invocation import runs_no_test
from .github import write_step_summary
from .totals import counted, duration, printable, totals, write_last_lines

_CAUSES, _EXAMPLES, _LISTED = 10, 2, 8


class Summary:
    def __init__(
        self,
        config: pytest.Config,
        verdicts: Sequence[Verdict],
        outcomes: Mapping[str, str],
        bookkeeper: Bookkeeper,
        savings: Savings,
    ) -> None:
        self._savings = savings
        self._config, self._verdicts, self._outcomes, self._bookkeeper = config, verdicts, outcomes, bookkeeper

    def write(
        self,
        terminal: "pytest.TerminalReporter",
        remarks: Iterable[str],
        warnings: Iterable[str],
        chains: Mapping[str, Mapping[str, Sequence[str]]],
    ) -> None:
        """`chains` has, by node id and reason, the steps from the test to the change."""

        def section(title: str, lines: list[str], **style: bool) -> None:
            if lines:
                terminal.write_sep("=", title, **style)
            for line in lines:
                terminal.write_line(printable(line))

        if self._config.option.cache_explain:
            is_verbose = self._config.getoption("verbose", 0) > 0
            title = "why tests would run" if runs_no_test(self._config.option) else "why tests ran"
            section(f"stillgreen: {title}", self._by_item(chains) if is_verbose else self._by_cause())
            section("stillgreen: not stored", self._grouped({k: [v] for k, v in self._bookkeeper.uncacheable.items()}))
        section("stillgreen: SOUNDNESS VIOLATION", self._violations(), red=True, bold=True)
        write_last_lines(terminal, [*remarks, *self._remedy(), *self._order_hint()], warnings, self._totals())

    def write_for_github(self) -> None:
        causes = (reason for each in self._verdicts if not each.cached for reason in each.reasons)
        alarms = [f"Soundness violation: {each.nodeid}" for each in self._bookkeeper.violations]
        write_step_summary(self._totals(), causes, alarms)

    def _totals(self) -> str:
        cached = [verdict for verdict in self._verdicts if verdict.cached]
        if runs_no_test(self._config.option):
            return f"{len(self._verdicts) - len(cached)} would run, {len(cached)} cached"
        line = totals(len(self._outcomes), len(cached), self._savings.net)
        if self._bookkeeper.uncacheable:
            line += f"; {len(self._bookkeeper.uncacheable)} not cacheable"
        checked = [verdict for verdict in self._verdicts if verdict.is_hit and verdict.nodeid in self._outcomes]
        violations = counted(len(self._bookkeeper.violations), "violation")
        if self._config.option.cache_validate:
            plain = _seconds(checked) * (1 - self._savings.recording_share)
            line += f"; would have skipped {len(checked)} and saved {duration(plain)}; {violations}"
        elif (
            self._config.option.cache_sample is not None
            or self._config.option.cache_force
            or self._bookkeeper.violations
        ):
            line += f"; validated {len(checked)}; {violations}"
        return line

    def _by_cause(self) -> list[str]:
        return self._grouped({verdict.nodeid: verdict.reasons for verdict in self._verdicts if not verdict.cached})

    def _grouped(self, reasons: Mapping[str, Sequence[str]]) -> list[str]:
        groups: dict[str, list[str]] = {}
        for nodeid, causes in reasons.items():
            for cause in causes:
                groups.setdefault(cause, []).append(nodeid)
        ranked = sorted(groups.items(), key=lambda group: -len(group[1]))
        lines = []
        for cause, nodeids in ranked[:_CAUSES]:
            more = f" and {len(nodeids) - _EXAMPLES} more" if len(nodeids) > _EXAMPLES else ""
            lines += [
                f"{cause} ({counted(len(nodeids), 'test')})",
                f"    {', '.join(map(_short, nodeids[:_EXAMPLES]))}{more}",
            ]
        if len(ranked) > _CAUSES:
            lines.append(f"and {counted(len(ranked) - _CAUSES, 'more cause')}; -v or --cache-report lists them all")
        return lines

    def _by_item(self, chains: Mapping[str, Mapping[str, Sequence[str]]]) -> list[str]:
        lines = []
        for each in self._verdicts:
            lines.append(f"{each.nodeid}: {'cached' if each.cached else 'runs'}: {'; '.join(each.reasons)}")
            lines += (f"    {' → '.join(steps)}" for steps in chains.get(each.nodeid, {}).values())
        return lines

    def _violations(self) -> list[str]:
        violations, lines = self._bookkeeper.violations, []
        for violation in violations[:_LISTED]:
            lines.append(f"{violation.nodeid} failed, although a pass was stored under its key {violation.key[:16]}")
            lines += [f"    used now, and not then: {each}" for each in violation.new_inputs[:_LISTED]]
            if not violation.new_inputs:
                lines.append(
                    "    it used nothing new: suspect the clock, randomness, test order or an undeclared input"
                )
        if len(violations) > _LISTED:
            lines.append(f"and {len(violations) - _LISTED} more; --cache-report lists them all")
        if lines:
            lines.append(
                f"Each of these now runs every time until it has passed {VALIDATIONS_TO_REGAIN_TRUST} times in a row."
            )
            lines.append("Declare what is missing with @pytest.mark.cache_inputs, or use @pytest.mark.always_run.")
        return lines

    def _remedy(self) -> list[str]:
        """For the commonest reason for not storing a result, if it comes with one."""
        reasons = Counter(each for each in self._bookkeeper.uncacheable.values() if "; " in each)
        if self._config.option.cache_explain or not reasons:
            return []
        reason, count = reasons.most_common(1)[0]
        return [f"{counted(count, 'test')} {reason}"]

    def _order_hint(self) -> list[str]:
        has_gap = False
        for verdict in (each for each in self._verdicts if not is_manifest_name(each.nodeid.partition("::")[0])):
            has_gap |= verdict.cached
            if has_gap and self._outcomes.get(verdict.nodeid) == "failed":
                command = shlex.join(["pytest", "--no-incremental", *self._config.args])
                if self._config.args_source is not pytest.Config.ArgsSource.ARGS:
                    command = "pytest --no-incremental"
                check = f"If it passes with `{command}`, it depends on test order."
                return [f"tests before {_short(verdict.nodeid)} were cached. {check}"]
        return []


def why_nothing_hits(verdicts: Sequence[Verdict]) -> list[str]:
    """For a run with a remote."""
    if not verdicts or any(each.matches for each in verdicts):
        return []
    differing = Counter((each.differs, each.reasons[0]) for each in verdicts if each.differs)
    for (part, reason), _ in differing.most_common(1):
        return [f"no stored result matches, as the {part} part of the key differs: {reason}"]
    return []


def _seconds(verdicts: Iterable[Verdict]) -> float:
    return sum(verdict.matches[0].seconds for verdict in verdicts)


def _short(nodeid: str) -> str:
    """Only parameters are cut, so that the rest still selects the test."""
    name, bracket, parameters = nodeid.partition("[")
    return nodeid if len(parameters) <= 40 else f"{name}{bracket}{parameters[:37]}..."
