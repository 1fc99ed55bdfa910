-- A release waits, starts, and is then activated or abandoned. Releases start one at a time, in order.
CREATE TABLE tenure.releases (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    cause text NOT NULL DEFAULT 'deploy',  -- start (of a machine) | deploy | rollback
    name text,  -- a folder under the releases folder; NULL for the application as it is on disk
    build text,  -- only machines of this build run it; a deploy takes the current one when it starts
    source uuid NOT NULL DEFAULT gen_random_uuid(),  -- names each machine's copy of its code; a rollback reuses one
    previous bigint,  -- the release whose code a rollback from this one restores
    requested_at timestamptz NOT NULL DEFAULT now(),
    started_at timestamptz,
    activated_at timestamptz,
    error text  -- why it was abandoned
);
CREATE INDEX ON tenure.releases (id) WHERE activated_at IS NULL AND error IS NULL;

-- The release that new sessions go to. Workers of an earlier one drain.
CREATE VIEW tenure.current_release AS
SELECT coalesce(max(id), 0) AS id FROM tenure.releases WHERE activated_at IS NOT NULL;

-- One row per running supervisor.
CREATE TABLE tenure.machines (
    id text PRIMARY KEY,
    host text NOT NULL,
    pid integer NOT NULL,
    build text NOT NULL,
    workers integer NOT NULL,  -- how many it runs of a release
    state text NOT NULL,  -- starting | serving | leaving
    started_at timestamptz NOT NULL DEFAULT now(),
    expires_at timestamptz NOT NULL
);
