CREATE TABLE tenure.releases (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name text,  -- a folder under the releases folder; NULL for the application as it is on disk
    requested_at timestamptz NOT NULL DEFAULT now(),
    activated_at timestamptz,
    error text  -- why it was abandoned
);

-- The release that new sessions go to. Workers of an earlier one drain.
CREATE VIEW tenure.current_release AS
SELECT coalesce(max(id), 0) AS id FROM tenure.releases WHERE activated_at IS NOT NULL;
