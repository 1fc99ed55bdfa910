-- Each statement removes one small batch, and any worker may run it at any time.

-- name: prunable
-- For sessions with something to prune: the newest snapshot that is past the retention time. Diffs go up
-- to that snapshot and no further, so that the state at every retained seq can still be rebuilt.
SELECT session, (
    SELECT max(seq) FROM tenure.snapshots WHERE session = due.session AND at < now() - make_interval(secs => $1)
) AS seq
FROM (
    SELECT DISTINCT session FROM tenure.snapshots s
    WHERE seq > 0 AND at < now() - make_interval(secs => $1)
      AND EXISTS (SELECT FROM tenure.snapshots WHERE session = s.session AND seq < s.seq)
    LIMIT $2
) due

-- name: prune_log
DELETE FROM tenure.log WHERE session = $1 AND last_seq IN (
    SELECT last_seq FROM tenure.log WHERE session = $1 AND last_seq <= $2 ORDER BY last_seq LIMIT $3
)

-- name: prune_snapshots
DELETE FROM tenure.snapshots WHERE session = $1 AND seq IN (
    SELECT seq FROM tenure.snapshots WHERE session = $1 AND seq < $2 ORDER BY seq DESC LIMIT $3
)

-- name: prune_keys
DELETE FROM tenure.records WHERE (session, stream, n) IN (
    SELECT session, stream, n FROM tenure.records
    WHERE starts_with(stream, 'key:') = true AND at < now() - make_interval(secs => $1) LIMIT $2
)

-- name: prune_history
DELETE FROM tenure.records WHERE (session, stream, n) IN (
    SELECT session, stream, n FROM tenure.records
    WHERE starts_with(stream, 'key:') = false AND at < now() - make_interval(secs => $1) LIMIT $2
)
