-- A live worker that should take a session in preference to `me`, or NULL if there is none. A release that
-- can load it comes first, then a worker that is not draining, then the newer release. This one rule sends
-- new sessions to the current release, and a session which that release refuses back to an old one.
CREATE FUNCTION tenure.better_worker(me text, refused_by bigint[]) RETURNS text LANGUAGE sql STABLE AS $$
    WITH ranked AS (
        SELECT w.id, w.sessions, w.expires_at, r.activated_at IS NOT NULL AS active,
               w.release <> ALL (refused_by) AS able, w.state = 'serving' AS serving, w.release
        FROM tenure.workers w JOIN tenure.releases r ON r.id = w.release
    )
    SELECT other.id FROM ranked other, ranked own
    WHERE own.id = me AND other.expires_at > now()
      AND (other.active, other.able, other.serving, other.release) > (own.active, own.able, own.serving, own.release)
      AND other.active
    ORDER BY other.able DESC, other.serving DESC, other.release DESC, other.sessions
    LIMIT 1
$$;
