-- name: commit
-- A paused owner can wake after a takeover. Checking the epoch in the statement that writes leaves
-- no gap for a takeover between the check and the insert. Checking seq makes a retry harmless. On a server
-- that the worker has not reviewed, the same epoch and seq may belong to another history.
WITH owned AS (
    UPDATE tenure.sessions s SET seq = b.last_seq, wake_at = b.wake_at, undelivered = (b.wake_at = -1) IS TRUE,
        -- Once a second while it is busy, as when it streams. An update logs all between its first and last changed byte.
        updated_at = CASE WHEN b.wake_at = 0 AND s.updated_at > now() - interval '1 second' THEN s.updated_at ELSE now() END
    FROM (
{writes}
    ) AS b (id, epoch, previous_seq, last_seq, wake_at, diffs, hidden)
    WHERE s.id = b.id AND s.epoch = b.epoch AND s.seq = b.previous_seq AND pg_postmaster_start_time() = $8
    RETURNING b.id, b.previous_seq, b.last_seq, b.diffs, b.hidden
), logged AS (
    INSERT INTO tenure.log (session, first_seq, last_seq, diffs, hidden)
    SELECT id, previous_seq + 1, last_seq, diffs, hidden FROM owned WHERE last_seq > previous_seq
)
{parts}
SELECT array_agg(id) FROM owned

-- name: one
SELECT $1::bigint, $2::bigint, $3::bigint, $4::bigint, $5::float8, $6::bytea, $7::bytea

-- name: few
-- Knowing the arrays' length, PostgreSQL plans the statement anew each time, which costs more than running it. A limit
-- that it cannot see has it keep one plan. That plan may be from when the table was tiny, so large groups do without.
SELECT * FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bigint[], $5::float8[], $6::bytea[], $7::bytea[])
LIMIT (SELECT cardinality($1))

-- name: many
SELECT * FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bigint[], $5::float8[], $6::bytea[], $7::bytea[])

-- name: recorded
, recorded AS (
    INSERT INTO tenure.records (session, stream, n, body)
    SELECT r.* FROM unnest(${0}::bigint[], ${1}::text[], ${2}::bigint[], ${3}::bytea[]) AS r (session, stream, n, body)
    WHERE r.session IN (SELECT id FROM owned)
    ON CONFLICT (session, stream, n) DO UPDATE SET body = excluded.body, at = now()
)
