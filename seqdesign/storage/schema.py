"""The tables of each format, described in docs/campaign-file.md.

A new file goes through every step, so it cannot differ from a migrated one. Each step only adds,
so an older file can be read as it is.
"""

APPLICATION = 0x53514453  # "SQDS"

_FORMAT_1 = (
    "CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE experiments (
        id INTEGER PRIMARY KEY, name TEXT NOT NULL, inputs TEXT NOT NULL, fidelity INTEGER,
        cost REAL NOT NULL, state TEXT NOT NULL, value REAL, censored TEXT, reason TEXT NOT NULL,
        predicted REAL, predicted_std REAL, attempts INTEGER NOT NULL, message TEXT NOT NULL,
        asked_at TEXT NOT NULL, told_at TEXT NOT NULL)""",
    """CREATE TABLE changes (
        id INTEGER PRIMARY KEY, experiment INTEGER NOT NULL REFERENCES experiments,
        at TEXT NOT NULL, action TEXT NOT NULL, before TEXT NOT NULL)""",
    """CREATE TABLE history (
        revision INTEGER PRIMARY KEY, at TEXT NOT NULL, experiments INTEGER NOT NULL,
        estimate TEXT NOT NULL)""",
    f"PRAGMA application_id = {APPLICATION}",
)

_FORMAT_2 = (
    "INSERT OR IGNORE INTO settings VALUES ('uid', '\"' || lower(hex(randomblob(8))) || '\"')",
    "ALTER TABLE experiments ADD COLUMN outputs TEXT",
    "ALTER TABLE experiments ADD COLUMN source TEXT",
    "ALTER TABLE history RENAME TO old_history",
    """CREATE TABLE history (
        id INTEGER PRIMARY KEY, revision INTEGER NOT NULL, at TEXT NOT NULL,
        experiments INTEGER NOT NULL, estimate TEXT NOT NULL, made_by TEXT)""",
    "CREATE INDEX history_by_revision ON history (revision)",
    "INSERT INTO history SELECT NULL, *, NULL FROM old_history ORDER BY revision",
    "DROP TABLE old_history",
    """CREATE TABLE claims (
        experiment INTEGER PRIMARY KEY REFERENCES experiments, runner TEXT NOT NULL,
        host TEXT NOT NULL, pid INTEGER NOT NULL, at TEXT NOT NULL)""",
    """CREATE TABLE imports (
        id INTEGER PRIMARY KEY, at TEXT NOT NULL, file TEXT NOT NULL, rows TEXT NOT NULL)""",
    """CREATE TABLE batches (
        id INTEGER PRIMARY KEY, at TEXT NOT NULL, name TEXT NOT NULL, fidelity INTEGER,
        inputs TEXT NOT NULL, outputs TEXT NOT NULL, simulator TEXT NOT NULL,
        runs INTEGER NOT NULL, x BLOB NOT NULL, y BLOB NOT NULL, censored BLOB)""",
)

_FORMAT_3 = (
    "ALTER TABLE experiments ADD COLUMN purpose TEXT",
    "ALTER TABLE experiments ADD COLUMN check_name TEXT",
    "ALTER TABLE experiments ADD COLUMN period REAL",
    "ALTER TABLE experiments ADD COLUMN seed INTEGER",
    # These hold the upper limit of a result that lies between two limits, and gradients.
    "ALTER TABLE experiments ADD COLUMN upper REAL",
    "ALTER TABLE experiments ADD COLUMN gradient TEXT",
    "ALTER TABLE batches ADD COLUMN upper BLOB",
    "ALTER TABLE batches ADD COLUMN gradients BLOB",
)

STEPS = (_FORMAT_1, _FORMAT_2, _FORMAT_3)
FORMAT = len(STEPS)
