-- Payloads are bytea: jsonb would refuse U+0000 and reorder keys. There are no foreign keys,
-- which would cost a lookup per row on the commit path; `erase` names every table instead.

CREATE TABLE tenure.sessions (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    key text COLLATE "C" NOT NULL UNIQUE,  -- kind/id
    log text NOT NULL DEFAULT replace(gen_random_uuid()::text, '-', ''),
    seq bigint NOT NULL DEFAULT 0,
    epoch bigint NOT NULL DEFAULT 1,
    owner text,  -- counts only while tenure.workers has this row
    wake_at double precision,  -- Unix time at which to load it with no client; 0 for at once
    handed_by text,  -- the worker that waits to hear whether its successor could load it
    refused_by bigint[] NOT NULL DEFAULT '{}',  -- releases that could not load it
    refusal text,
    created_at timestamptz NOT NULL DEFAULT now(),
    updated_at timestamptz NOT NULL DEFAULT now()
) WITH (fillfactor = 50);  -- every commit updates its row; room on the page spares the indexes
CREATE INDEX ON tenure.sessions (wake_at) WHERE wake_at IS NOT NULL;
CREATE INDEX ON tenure.sessions (handed_by) WHERE handed_by IS NOT NULL;
CREATE INDEX ON tenure.sessions (id) WHERE refusal IS NOT NULL;

-- One row per session per group commit.
CREATE TABLE tenure.log (
    session bigint NOT NULL,
    first_seq bigint NOT NULL,
    last_seq bigint NOT NULL,
    at timestamptz NOT NULL DEFAULT now(),
    diffs bytea NOT NULL,  -- the diff messages as clients get them, one per line
    hidden bytea NOT NULL,  -- MessagePack: patches of server-only state, and receipts
    PRIMARY KEY (session, last_seq)
);

CREATE TABLE tenure.snapshots (
    session bigint NOT NULL,
    seq bigint NOT NULL,
    at timestamptz NOT NULL DEFAULT now(),
    state bytea NOT NULL,  -- JSON, as in a sync
    hidden bytea NOT NULL,  -- JSON, server-only
    receipts bytea NOT NULL,  -- MessagePack: the page of receipts that is not full yet
    PRIMARY KEY (session, seq)
);
CREATE INDEX ON tenure.snapshots (at) WHERE seq > 0;

-- Full pages of receipts, by which a resent action is recognised.
CREATE TABLE tenure.receipts (
    session bigint NOT NULL,
    seq bigint NOT NULL,  -- of the page's last action
    page bytea NOT NULL,
    PRIMARY KEY (session, seq)
);

-- What outlives the state. Streams: messages, replies, job:<id> (its events), ended:<id> (a job's
-- last status) and key:<digest> (the receipt for an Idempotency-Key).
CREATE TABLE tenure.records (
    session bigint NOT NULL,
    n bigint NOT NULL,
    at timestamptz NOT NULL DEFAULT now(),
    stream text COLLATE "C" NOT NULL,
    body bytea NOT NULL,
    PRIMARY KEY (session, stream, n)
);
CREATE INDEX ON tenure.records (starts_with(stream, 'key:'), at);

-- A row is a worker's lease. Deleting it gives up all that worker's sessions; anyone may, once it has
-- expired or the process is known to be dead. A worker that finds its row gone exits.
CREATE TABLE tenure.workers (
    id text PRIMARY KEY,
    machine text NOT NULL,
    pid integer NOT NULL,
    release bigint NOT NULL,
    address text NOT NULL,  -- host:port of its link
    state text NOT NULL DEFAULT 'serving',  -- serving | draining
    sessions integer NOT NULL DEFAULT 0,
    started_at timestamptz NOT NULL DEFAULT now(),
    expires_at timestamptz NOT NULL
);

CREATE TABLE tenure.gateways (
    id text PRIMARY KEY,
    machine text NOT NULL,
    pid integer NOT NULL,
    connections integer NOT NULL DEFAULT 0,
    started_at timestamptz NOT NULL DEFAULT now(),
    expires_at timestamptz NOT NULL
);

-- Whoever can read the database may open a link; nobody else.
CREATE TABLE tenure.secrets (name text PRIMARY KEY, value text NOT NULL);
INSERT INTO tenure.secrets VALUES ('link', gen_random_uuid()::text || gen_random_uuid()::text);
