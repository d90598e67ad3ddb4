"""The format of index.db. Each entry of MIGRATIONS raises the version by one; a released entry never changes."""

APPLICATION_ID = 0x5347524E  # "SGRN"

MIGRATIONS = (
    """
    -- An input with the digest that it had. Names are UTF-8 blobs: paths need not be valid text.
    CREATE TABLE facts (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        kind TEXT NOT NULL,
        name BLOB NOT NULL,
        detail BLOB NOT NULL,
        digest BLOB NOT NULL,
        UNIQUE (digest, name, detail, kind)
    );

    -- The facts that one process met, by position. A ledger grows by pages as the run goes.
    CREATE TABLE ledgers (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        created_at REAL NOT NULL
    );
    CREATE TABLE ledger_pages (
        ledger INTEGER NOT NULL,
        entries BLOB NOT NULL  -- zlib: pairs of position and fact id, as little-endian 64-bit integers
    );
    CREATE INDEX ledger_pages_by_ledger ON ledger_pages (ledger);

    -- A set of facts. Many items share one.
    CREATE TABLE traces (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        ledger INTEGER NOT NULL,
        shared BLOB NOT NULL,  -- zlib: a little-endian bit for each position in the ledger
        own BLOB NOT NULL      -- zlib: further fact ids, as little-endian 64-bit integers
    );

    -- The remembered states of an item: passes, skips and expected failures.
    CREATE TABLE passes (
        item BLOB NOT NULL,
        trace INTEGER NOT NULL,
        identity BLOB NOT NULL,  -- digest of its parameters, marks, fixtures and declared inputs
        outcome TEXT NOT NULL,
        seconds REAL NOT NULL,
        checked_at REAL NOT NULL,  -- when it last ran in this state
        used_at REAL NOT NULL,     -- orders the states of one item
        PRIMARY KEY (item, trace, identity)
    ) WITHOUT ROWID;

    -- Items whose last run was not stored as a pass, and items that are not trusted.
    CREATE TABLE troubles (
        item BLOB PRIMARY KEY,
        reason BLOB NOT NULL,
        trace INTEGER,
        validations_due INTEGER NOT NULL
    ) WITHOUT ROWID;

    CREATE TABLE violations (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        item BLOB NOT NULL,
        key TEXT NOT NULL,
        new_inputs TEXT NOT NULL,  -- a JSON list
        found_at REAL NOT NULL
    );

    -- The last two only save work, and can be emptied at any time.
    CREATE TABLE file_hints (
        path BLOB PRIMARY KEY,
        signature TEXT NOT NULL,
        digest TEXT NOT NULL
    ) WITHOUT ROWID;
    CREATE TABLE source_digests (
        name BLOB PRIMARY KEY,
        version TEXT NOT NULL,
        digests BLOB NOT NULL  -- zlib: a JSON object
    );
    """,
    """
    -- Facts that few items share, such as a test's own body. zlib: a JSON list.
    ALTER TABLE traces ADD COLUMN facts BLOB;

    -- A CRC-32 of what the row says and where it belongs, since a flipped bit in a number could lend a result the
    -- inputs of another. Rows from format 1 have none.
    ALTER TABLE passes ADD COLUMN seal INTEGER;
    ALTER TABLE traces ADD COLUMN seal INTEGER;
    ALTER TABLE ledger_pages ADD COLUMN seal INTEGER;

    -- What the command of a stage, or of `cached_command`, gave for one set of inputs.
    CREATE TABLE actions (
        name BLOB NOT NULL,
        trace INTEGER NOT NULL,
        outcome BLOB NOT NULL,  -- zlib: JSON, with the digests of its blobs
        used_at REAL NOT NULL,
        seal INTEGER NOT NULL,
        PRIMARY KEY (name, trace)
    );

    -- What a remembered state of an item covers, under one set of coverage.py's settings.
    CREATE TABLE coverage (
        item BLOB NOT NULL,
        trace INTEGER NOT NULL,
        identity BLOB NOT NULL,
        settings TEXT NOT NULL,
        pieces BLOB NOT NULL,  -- zlib: JSON, see inputs/lines.py
        PRIMARY KEY (item, trace, identity)
    );
    CREATE TRIGGER coverage_goes_with_its_pass AFTER DELETE ON passes BEGIN
        DELETE FROM coverage WHERE item = old.item AND trace = old.trace AND identity = old.identity;
    END;

    -- The node ids of items whose files another has read, and the paths that items have left for others.
    CREATE TABLE handovers (name BLOB PRIMARY KEY) WITHOUT ROWID;
    INSERT INTO handovers SELECT DISTINCT name FROM facts WHERE kind IN ('after', 'output');

    CREATE TABLE runs (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        run BLOB NOT NULL,  -- zlib: JSON
        items BLOB          -- the same; only for the last few
    );
    CREATE TABLE failures (
        item BLOB PRIMARY KEY,
        count INTEGER NOT NULL
    ) WITHOUT ROWID;
    CREATE TABLE chores (
        name TEXT PRIMARY KEY,
        at REAL NOT NULL
    );

    -- The last violation of each item, found here or elsewhere. Results from before it are not taken in.
    CREATE TABLE withdrawals (
        item BLOB PRIMARY KEY,
        key TEXT NOT NULL,
        found_at REAL NOT NULL
    ) WITHOUT ROWID;
    -- The packs that a trace has come from or gone into. Another store's pack has no name.
    CREATE TABLE shared (
        trace INTEGER NOT NULL,
        pack TEXT NOT NULL,
        PRIMARY KEY (pack, trace)
    ) WITHOUT ROWID;
    CREATE TABLE fetched (
        name TEXT PRIMARY KEY,
        refused_under TEXT NOT NULL
    ) WITHOUT ROWID;

    -- The rest only saves work. `store/shortcuts.py` describes the last three.
    DROP TABLE source_digests;
    CREATE TABLE analyses (
        name BLOB PRIMARY KEY,
        version TEXT NOT NULL,
        analysis BLOB NOT NULL  -- zlib: see inputs/analysis.py
    );
    CREATE TABLE surveys (
        selection TEXT PRIMARY KEY,
        frame INTEGER NOT NULL,
        survey BLOB NOT NULL,  -- zlib: JSON
        made_at REAL NOT NULL,
        seal INTEGER NOT NULL
    );
    CREATE TABLE sheets (
        selection TEXT NOT NULL,
        step BLOB NOT NULL,
        actions INTEGER,
        items_from INTEGER,
        items BLOB NOT NULL,  -- zlib: JSON
        seal INTEGER NOT NULL,
        PRIMARY KEY (selection, step)
    );
    CREATE TABLE receipts (
        selection TEXT PRIMARY KEY,
        receipt BLOB NOT NULL  -- zlib: JSON
    );
    """,
    """
    -- Runs have more fields and facts more kinds, which a reader of format 2 would take for damage.
    DELETE FROM receipts;
    -- The last connections that have written, by a random number. They tell whether a WAL belongs to this file.
    CREATE TABLE writers (
        id INTEGER PRIMARY KEY,
        token INTEGER NOT NULL UNIQUE,
        commits INTEGER NOT NULL
    );
    """,
)
VERSION = len(MIGRATIONS)
