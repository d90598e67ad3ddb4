"""SQL items: the lineage of columns, and the example on DuckDB."""

import json
import shutil
from pathlib import Path

import pytest

from pytest_stillgreen.corpus.sql.lineage import Lineage
from pytest_stillgreen.corpus.tables import Mistake
from pytest_stillgreen.inputs.model import ROWS

EXAMPLE = Path(__file__).parent.parent / "examples/warehouse"
BASE = "select x, y + 1 as y, z from read_csv('a.csv')"


def lineage_of(folder, **texts):
    for name, text in texts.items():
        (folder / f"{name}.sql").write_text(text)
    return Lineage(str(folder), [f"{name}.sql" for name in texts], "duckdb")


@pytest.mark.parametrize(
    ("query", "used"),
    [
        ("select x from a where y > 1", {"x", "y"}),
        ("select count(*) as n from main.A", set()),
        ("select * from a", {"x", "y", "z"}),
        ("with a as (select * from a) select z from a", {"z"}),
        ("select x from (select distinct x, y from a)", {"x", "y"}),
        ("select one.x from a as one join a as two using (z)", {"x", "z"}),
        ("select x from a union all select y from a", {"x", "y"}),
        ("select (select max(z) from a) as top", {"z"}),
        ("select * from a, read_csv('b.csv')", None),
        ("select x from a natural join read_csv('b.csv')", None),
        ("select columns('x|y') from a", None),
        ("select a from a", None),
        ("select x from a; select y from a", None),
        ("selct x frm a (", None),
    ],
)
def test_columns_that_a_query_uses(tmp_path, query, used):
    lineage = lineage_of(tmp_path, a=BASE, b=query)
    assert lineage.needs == {"a.sql": [], "b.sql": ["a.sql"]}
    assert lineage.used_by("b.sql") == {"a.sql": used}


def test_a_name_of_the_query_itself_is_no_need(tmp_path):
    lineage = lineage_of(tmp_path, a=BASE, b="with a as (select 1 as x) select x from a", c="create view d as from b")
    assert lineage.needs == {"a.sql": [], "b.sql": [], "c.sql": ["b.sql"]}


def test_columns_are_followed_through_a_star(tmp_path):
    lineage = lineage_of(tmp_path, a=BASE, b="select * from a", c="select z from b")
    assert lineage.used_by("c.sql") == {"b.sql": {"z"}, "a.sql": {"z"}}


@pytest.mark.parametrize(
    ("old", "new", "changed"),
    [
        (BASE, "SELECT x,\n y+1 AS y, z -- all\nFROM read_csv('a.csv')", []),
        (BASE, BASE.replace("z", "z, 1 as w"), []),
        (BASE, BASE.replace("+ 1", "+ 2"), ["y"]),
        (BASE, BASE + " where z", [ROWS, "x", "y"]),
        ("select distinct x, y from t", "select distinct x, y, z from t", [ROWS, "x", "y"]),
        ("select x, y from t group by all", "select x, y, z from t group by all", [ROWS, "x", "y"]),
        ("select x, y from t", "select x, y, unnest(z) as z from t", [ROWS, "x", "y"]),
        ("select 1 as x, 2 as y from t", "select 1 as x, 2 as y, sum(z) as z from t", [ROWS, "x", "y"]),
        ("select x, y from t order by 2 limit 1", "select x, -y as y from t order by 2 limit 1", [ROWS, "x", "y"]),
        (f"select x, 1 as w, w * 2 as y from ({BASE})", f"select x, 2 as w, w * 2 as y from ({BASE})", ["y"]),
        ("select x, y from one.t", "select x, y from two.t", [ROWS, "x", "y"]),
    ],
)
def test_what_an_edit_changes(tmp_path, old, new, changed):
    before, after = lineage_of(tmp_path, a=old), lineage_of(tmp_path, a=new)
    assert [each for each in (ROWS, "x", "y") if before.digest("a.sql", each) != after.digest("a.sql", each)] == changed


def test_two_items_for_one_table(tmp_path):
    with pytest.raises(Mistake, match="are both the table a"):
        lineage_of(tmp_path, a=BASE, b="create table a as select 1")


@pytest.fixture
def warehouse(project):
    pytest.importorskip("duckdb")
    shutil.copytree(EXAMPLE, project.root, dirs_exist_ok=True)
    assert len(project.run().ran) == 4
    return project


def models(nodeids):
    return sorted(Path(each.split("::")[1]).stem for each in nodeids)


def planned(project):
    changes = json.loads(project.command("plan", "--json").stdout)["sql"]
    return [(each["kind"], each["column"], sorted(Path(user).stem for user in each["used_by"])) for each in changes]


def test_an_edit_reruns_the_users_of_its_columns(warehouse):
    warehouse.replace("models/orders.sql", "select", "SELECT -- all of them")
    assert planned(warehouse) == [("cosmetic", None, [])]
    warehouse.replace("models/orders.sql", "day,", "day, quantity,")
    assert planned(warehouse) == [("added", "quantity", [])]
    assert models(warehouse.run().ran) == ["orders"]
    warehouse.replace("models/orders.sql", "* price", "* price * 2")
    assert planned(warehouse) == [("changed", "amount", ["best_customer", "revenue"])]
    assert models(warehouse.run().ran) == ["best_customer", "orders", "revenue"]
    impact = json.loads(warehouse.command("impact", "models/orders.sql::day", "--json").stdout)
    assert models(each["nodeid"] for each in impact["items"]) == ["daily", "orders"]
    warehouse.replace("models/orders.sql", "day,", "")
    assert ("removed", "day", ["daily"]) in planned(warehouse)
    outcome = warehouse.run()
    assert (models(outcome.ran), models(outcome.failed)) == (["daily", "orders"], ["daily"])


def test_new_data_reruns_all_that_rests_on_it(warehouse):
    warehouse.replace("data/orders.csv", "9.50", "9.75")
    assert len(warehouse.run().ran) == 4
    assert not warehouse.run().ran


def test_without_the_promise_outputs_count(warehouse):
    warehouse.replace("corpus.toml", "only_used_columns = true", "")
    warehouse.run()
    warehouse.replace("models/orders.sql", "day,", "day, quantity,")
    assert len(warehouse.run().ran) == 4
