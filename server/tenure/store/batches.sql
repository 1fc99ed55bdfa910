-- Each statement serves a batch of sessions (batcher.py). Those that wait for rows take them in the order of their keys,
-- and their last parameter limits the wait for each. That setting ends with the statement.

-- name: claim
-- Takes each session that has no owner, if no other worker ranks above this one for it, and only on the server
-- that the worker has reviewed. Being a write, it also makes all that the load will read durable.
-- It must not do the load too: while a large result waits for a paused worker to read it, the rows stay locked.
WITH me AS (
    SELECT t.doubts, w.release FROM tenure.workers w, tenure.timeline t
    WHERE w.id = $2 AND pg_postmaster_start_time() = $4 AND set_config('lock_timeout', $5, true) IS NOT NULL
), wanted AS (
    SELECT w.*, (SELECT epoch FROM tenure.sessions WHERE key = w.key)
    FROM me, unnest($1::text[], $3::boolean[]) AS w (key, may_create)
), created AS (
    INSERT INTO tenure.sessions (key, owner)
    SELECT key, $2 FROM wanted WHERE may_create AND epoch IS NULL AND (SELECT tenure.better_worker($2, '{}')) IS NULL
    ORDER BY key COLLATE "C"
    ON CONFLICT (key) DO NOTHING
    RETURNING key, id, log, first_log, seq, epoch, handed_by, refused_by, forks, forked_at
), unowned AS (
    SELECT s.id FROM (SELECT * FROM wanted ORDER BY key COLLATE "C") w, LATERAL (
        SELECT id FROM tenure.sessions s
        WHERE key = w.key
          -- Of two workers that claim at once, the second waits for the row and then fails this test.
          AND epoch = w.epoch
          AND (owner = $2 OR (
              NOT EXISTS (SELECT FROM tenure.workers WHERE id = s.owner) AND tenure.better_worker($2, refused_by) IS NULL
          ))
        FOR NO KEY UPDATE
    ) s
), taken AS (
    UPDATE tenure.sessions s SET owner = $2, epoch = epoch + 1, doubts = me.doubts,
        log = CASE WHEN s.doubts = me.doubts THEN log ELSE replace(gen_random_uuid()::text, '-', '') END,
        -- As the trigger will, but in time to be returned.
        first_log = CASE WHEN s.doubts = me.doubts THEN first_log ELSE coalesce(first_log, log) END,
        forked_at = CASE WHEN s.doubts = me.doubts THEN forked_at ELSE now() END,
        forks = CASE WHEN s.doubts = me.doubts THEN forks ELSE coalesce(forks, '{}') || jsonb_build_object(log, seq) END
    FROM me
    WHERE id = ANY (ARRAY(SELECT id FROM unowned))
    RETURNING key, id, log, first_log, seq, epoch, handed_by, refused_by, forks, forked_at
)
SELECT key, id, log, coalesce(first_log, log) AS first_log, seq, epoch, handed_by, refused_by, forks,
       extract(epoch FROM now() - forked_at)::float8 AS log_age, (
    SELECT json_agg(json_build_array(handler, unit, evidence, count, extract(epoch FROM at)::float8))
    FROM tenure.faults
    WHERE session = c.id AND evidence > 0 AND release = (SELECT release FROM me)
) AS suspects, EXISTS (
    -- Read from before the update. Evidence against a thread is too weak to clear anyone else: 5 is faults.ON_LOOP.
    SELECT FROM tenure.faults f JOIN tenure.sessions s ON s.id = c.id AND f.worker = s.owner
    WHERE f.kind = 'crash' AND f.session <> c.id AND f.evidence >= 5 * f.count
) AS others_at_fault
FROM (SELECT * FROM created UNION ALL SELECT * FROM taken) c

-- name: locate
-- Whether each session exists, and who should serve it if that is another worker. An erasure may not be durable yet.
SELECT s.id IS NOT NULL AS exists, coalesce(w.id, tenure.better_worker($2, coalesce(s.refused_by, '{}'))) AS worker,
       w.id IS NOT NULL OR cardinality(s.refused_by) > 0 AS particular, pg_postmaster_start_time() AS server,
       CASE WHEN s.id IS NULL THEN tenure.durable() END
FROM unnest($1::text[]) WITH ORDINALITY AS wanted (key, place)
LEFT JOIN LATERAL (SELECT id, owner, refused_by FROM tenure.sessions WHERE key = wanted.key LIMIT 1) s ON true
LEFT JOIN tenure.workers w ON w.id = s.owner
ORDER BY place

-- name: load
-- One statement, so that a snapshot, its pages and the log after it are from one moment. Sessions come whole,
-- the smallest first, up to $3 bytes in all. Each of the others has a row with only its place and its size.
WITH found AS (
    SELECT w.place, w.id, s.seq, last.seq AS last_seq, s.size + (
        SELECT coalesce(sum(octet_length(diffs)::bigint + octet_length(hidden)), 0) FROM tenure.log
        WHERE session = w.id AND last_seq > s.seq AND last_seq <= last.seq
    ) + (SELECT coalesce(sum(octet_length(page)), 0) FROM tenure.receipts WHERE session = w.id AND seq <= s.seq) AS size
    FROM unnest($1::bigint[], $2::bigint[]) WITH ORDINALITY AS w (id, seq, place),
    LATERAL (
        SELECT seq, octet_length(state)::bigint + octet_length(hidden) + octet_length(receipts) AS size
        FROM tenure.snapshots WHERE session = w.id AND seq <= w.seq ORDER BY seq DESC LIMIT 1
    ) s,
    LATERAL (SELECT min(last_seq) AS seq FROM tenure.log WHERE session = w.id AND last_seq >= w.seq) last
)
SELECT f.place, f.size::bigint, image.*
FROM (SELECT *, sum(size) OVER (ORDER BY size, place) <= $3::bigint AS fits FROM found) f
LEFT JOIN LATERAL (
    SELECT s.seq, s.state, s.hidden, s.receipts, tail.diffs, tail.hidden AS entries, pages.seqs, pages.pages
    FROM tenure.snapshots s, (
        SELECT array_agg(diffs ORDER BY last_seq) AS diffs, array_agg(hidden ORDER BY last_seq) AS hidden
        FROM tenure.log WHERE f.fits AND session = f.id AND last_seq > f.seq AND last_seq <= f.last_seq
    ) tail, (
        SELECT array_agg(seq ORDER BY seq) AS seqs, array_agg(page ORDER BY seq) AS pages
        FROM tenure.receipts WHERE f.fits AND session = f.id AND seq <= f.seq
    ) pages
    WHERE f.fits AND s.session = f.id AND s.seq = f.seq LIMIT 1
) image ON true

-- name: loaded
-- Tells the previous owners that they may exit, and returns the sessions that it got to. It runs beside their commits,
-- which lock in no order, so it waits for no row.
WITH unlocked AS (
    SELECT s.id FROM unnest($1::bigint[], $2::bigint[]) AS w (id, epoch),
    LATERAL (SELECT id FROM tenure.sessions WHERE id = w.id AND epoch = w.epoch FOR NO KEY UPDATE SKIP LOCKED) s
)
UPDATE tenure.sessions SET handed_by = NULL WHERE id = ANY (ARRAY(SELECT id FROM unlocked)) RETURNING id

-- name: release
-- Of the sessions $1, those in $3 are being handed over, and those in $4 have nothing due.
UPDATE tenure.sessions
SET owner = NULL, handed_by = CASE WHEN key = ANY ($3::text[]) THEN owner ELSE handed_by END,
    wake_at = CASE WHEN key <> ALL ($4::text[]) THEN wake_at END, undelivered = undelivered AND key <> ALL ($4)
WHERE id = ANY (ARRAY(
    SELECT id FROM tenure.sessions
    WHERE key = ANY ($1::text[]) AND owner = $2 AND (SELECT set_config('lock_timeout', $5, true)) IS NOT NULL
    ORDER BY key FOR NO KEY UPDATE
))

-- name: save_snapshots
-- The lock keeps an erase from slipping between the check and the insert. After a failover, the log may not
-- reach the snapshot, and the epoch may have been given out again.
WITH owned AS (
    SELECT w.*
    FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bytea[], $5::bytea[], $6::bytea[], $7::bigint[])
        AS w (id, epoch, seq, state, hidden, receipts, forgotten)
    WHERE w.id = ANY (ARRAY(
        SELECT s.id FROM unnest($1, $2, $3) AS c (id, epoch, seq) JOIN tenure.sessions s USING (id, epoch)
        WHERE s.id = ANY ($1) AND s.owner = $11 AND s.seq >= c.seq
          AND (SELECT set_config('lock_timeout', $12, true)) IS NOT NULL
        ORDER BY s.key FOR KEY SHARE OF s
    ))
), saved AS (
    INSERT INTO tenure.snapshots (session, seq, state, hidden, receipts) SELECT id, seq, state, hidden, receipts FROM owned
    ON CONFLICT DO NOTHING
), paged AS (
    INSERT INTO tenure.receipts (session, seq, page)
    SELECT * FROM unnest($8::bigint[], $9::bigint[], $10::bytea[]) AS p (session, seq, page)
    WHERE session IN (SELECT id FROM owned)
    ON CONFLICT DO NOTHING
), forgotten AS (
    DELETE FROM tenure.receipts r USING owned WHERE r.session = ANY ($1) AND r.session = owned.id AND r.seq <= owned.forgotten
)
SELECT ARRAY(SELECT id FROM owned)
