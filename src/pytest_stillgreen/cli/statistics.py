"""`stillgreen stats`."""

from argparse import Namespace
from collections import Counter
from typing import Any

from ..decide.traces import Traces
from ..inputs.current import CurrentDigests
from ..inputs.model import Fact, Kind
from ..session.output.standing import rate
from ..session.output.totals import balance, counted, duration
from ..source.sources import Sources
from ..source.widenings import Widening
from ..store.index import Index
from .output import as_json, heading, moment, say, size
from .project import Project

_Remarks = list[tuple[float, list[Fact]]]  # for each item: its seconds, with its state and its widenings
_RECENT, _LISTED = 10, 8
# The first that a cause holds gives its remedy.
_REMEDIES = (
    ("always_run", "declare its inputs with cache_inputs instead, if they can be named"),
    ("--create-db", "run once with --create-db"),
    ("skipped", "none needed once the other test passes"),
    ("vetoed", "narrow the pytest_stillgreen_veto hook"),
    ("network", "add the service to incremental_ignore_services, or declare the test's inputs with cache_inputs"),
    ("cannot be traced", "install strace, or declare the test's inputs with cache_inputs"),
    ("changed while it ran", "let the test write to tmp_path, or add the file to incremental_ignore_paths"),
    ("uses more than", "use tmp_path, or add the paths to incremental_ignore_paths"),
    ("retry", "fix the flaky test"),
    ("not cacheable", "declare the test's inputs with cache_inputs"),
    ("env ", "keep it fixed, or add it to incremental_ignore_env if it decides no outcome"),
    ("set of environment variables", "give the program a small environment, or use incremental_ignore_env"),
    ("option", "pass the same options in every run, as through addopts"),
    ("setting", "none needed if it seldom changes"),
    ("package ", "pin its version"),
    ("parameters changed", "keep the time and random values out of parameters"),
    ("the listing of", "list a narrower folder, or add what comes and goes to incremental_ignore_paths"),
    (".py", "if most tests need only a part of it, split it"),
    ("", "if it decides no outcome, add it to incremental_ignore_paths"),
)
_NO_INPUT = ("failed last time", "not cacheable", "marked always_run", "vetoed", "needs the stage", "not trusted")


def stats(project: Project, options: Namespace) -> None:
    found = project.read(lambda index: gather(index, project))
    if options.json:
        as_json(found)
        return
    usage = found["store"]
    say((str(project.settings.store), "bold"))
    results, items, *others = (counted(usage[f"{noun}s"], noun) for noun in ("result", "item", "command", "blob"))
    say(f"{results} of {items}, {', '.join(others)}; {size(usage['index_bytes'] + usage['blob_bytes'])}")
    say(f"over {counted(len(found['runs']), 'run')}: hit rate {found['hit_rate']:.0%}, {balance(found['seconds_net'])}")
    say((counted(found["violations"], "violation"), "red" if found["violations"] else "green"))
    if found["runs"]:
        heading(f"{'run':>5}  {'ended':16}  {'ran':>7}  {'cached':>7}  {'took':>9}  {'net saved':>9}  exit")
    for run in found["runs"][-_RECENT:]:
        net = "unknown" if run["seconds_net"] is None else duration(run["seconds_net"])
        figures = f"{run['ran']:7}  {run['cached']:7}  {duration(run['seconds']):>9}  {net:>9}"
        say(
            f"{run['number']:5}  {moment(run['ended_at'])}  {figures}  ",
            (str(run["exit"]), "red" if run["exit"] else "green"),
        )
    for standing in found["corpora"]:
        heading(standing["manifest"])
        for stage in standing["stages"]:
            say(f"{stage['stage']}: {rate(stage)}")
    for title, key in (("changes that cost the most", "costly_inputs"), ("items that are never cached", "uncacheable")):
        if found[key]:
            heading(title)
        for each in found[key]:
            say(f"{duration(each['seconds']):>9}  {': '.join(filter(None, (each.get('nodeid'), each['cause'])))}")
            say((f"{'':9}  {each['remedy']}", "dim"))
    if found["kept_state"]:
        heading("state that ties the most tests to other tests' work")
    for each in found["kept_state"]:
        reach = f"{counted(each['tests'], 'test')} rerun for any of up to {each['functions']} functions"
        say(f"{duration(each['seconds']):>9}  {each['name']}: {reach}")
        say((f"{'':9}  if no outcome depends on it: {each['remedy']}", "dim"))
    if found["widenings"]:
        heading("code that makes more count than it names")
    for each in found["widenings"]:
        say(f"{duration(each['seconds']):>9}  {each['cause']} ({counted(each['tests'], 'test')})")
        say((f"{'':9}  {each['remedy']}", "dim"))


def gather(index: Index, project: Project) -> dict[str, Any]:
    runs = index.history.runs()
    costs, never = Counter[str](), Counter[tuple[str, str]]()
    for run in runs.values():
        costs.update(
            {cause: each for cause, each in run.costs.items() if cause != "new" and not cause.startswith(_NO_INPUT)}
        )
        never.update({(nodeid, cause): seconds for nodeid, cause, seconds in run.uncacheable})
    troubled = index.troubles()
    still = [
        (key, each) for key, each in never.most_common() if key[0] in troubled or not key[1].startswith("not cacheable")
    ]
    cached, ran = sum(run.cached for run in runs.values()), sum(run.ran for run in runs.values())
    traces = Traces(index, lambda *_: "")
    latest = (states[0] for states in index.passes(index.items()).values())
    remarks = [(each.seconds, traces.select(each.trace, _is_a_remark)) for each in latest]
    figures = ("ended_at", "exit", "ran", "cached", "seconds", "seconds_saved", "seconds_net")
    return {
        "store": index.upkeep.usage(project.settings.store)._asdict(),
        "hit_rate": cached / max(1, cached + ran),
        "seconds_saved": sum(run.seconds_saved for run in runs.values()),
        "seconds_net": sum(run.seconds_net or 0 for run in runs.values()),
        "violations": len(index.history.violations()),
        "runs": [{"number": number, **{name: getattr(run, name) for name in figures}} for number, run in runs.items()],
        "costly_inputs": [_cost(cause, seconds) for cause, seconds in costs.most_common(_LISTED)],
        "corpora": list({each["manifest"]: each for run in runs.values() for each in run.corpora}.values()),
        "kept_state": _kept_state(remarks),
        "widenings": _widenings(remarks, CurrentDigests(project.places).sources),
        "uncacheable": [{"nodeid": nodeid, **_cost(cause, seconds)} for (nodeid, cause), seconds in still[:_LISTED]],
    }


def _kept_state(remarks: _Remarks) -> list[dict[str, Any]]:
    """Ranked by the time that an edit of each inherited function would cost, added up."""
    found: dict[str, dict[str, Any]] = {}
    for seconds, facts in remarks:
        functions: dict[str, int] = {}
        for fact in (each for each in facts if each.kind is Kind.STATE):
            functions[fact.name] = max(int(fact.detail), functions.get(fact.name, 0))
        for name, count in functions.items():
            remedy = f"incremental_ignore_state = {name}"
            row = found.setdefault(name, {"name": name, "tests": 0, "seconds": 0.0, "functions": 0, "remedy": remedy})
            row["tests"] += 1
            row["seconds"] += seconds
            row["functions"] = max(count, row["functions"])
    shared = (row for row in found.values() if row["tests"] > 1)
    return sorted(shared, key=lambda row: (-row["seconds"] * row["functions"], row["name"]))[:_LISTED]


def _widenings(remarks: _Remarks, sources: Sources) -> list[dict[str, Any]]:
    """Ranked by the time of the tests that have them."""
    durations: dict[Widening, list[float]] = {}
    for seconds, facts in remarks:
        for widening in {Widening.of(each)._replace(target="") for each in facts if each.kind is Kind.WIDENING}:
            durations.setdefault(widening, []).append(seconds)
    rows = []
    for each in sorted(durations, key=lambda each: (-sum(durations[each]), each))[:_LISTED]:
        line = next(iter(each.lines(sources)), None)
        row = {"file": each.file, "line": line, "cause": each.describe(line), "remedy": each.remedy}
        rows.append({**row, "tests": len(durations[each]), "seconds": sum(durations[each])})
    return rows


def _is_a_remark(fact: Fact) -> bool:
    return fact.kind in (Kind.STATE, Kind.WIDENING)


def _cost(cause: str, seconds: float) -> dict[str, object]:
    return {"cause": cause, "seconds": seconds, "remedy": next(remedy for clue, remedy in _REMEDIES if clue in cause)}
