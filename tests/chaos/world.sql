-- What the run adds to its own database, to see who owned what and to get between gateways and workers.
CREATE SCHEMA chaos;

-- Each machine's URL sets application_name.
ALTER TABLE tenure.log ADD COLUMN chaos_machine text DEFAULT current_setting('application_name');

CREATE TABLE chaos.relays (n serial, port integer, pid integer, worker text, target text);

CREATE FUNCTION chaos.divert() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE chaos.relays SET pid = NEW.pid, worker = NEW.id, target = NEW.address
    WHERE n = (SELECT n FROM chaos.relays WHERE pid IS NULL ORDER BY n LIMIT 1 FOR UPDATE SKIP LOCKED)
    RETURNING '127.0.0.1:' || port INTO NEW.address;
    RETURN NEW;
END $$;
CREATE TRIGGER divert BEFORE INSERT ON tenure.workers FOR EACH ROW EXECUTE FUNCTION chaos.divert();

CREATE TABLE chaos.stints (
    session bigint, epoch bigint, machine text, pid integer, seq bigint, at float8, released boolean DEFAULT false,
    PRIMARY KEY (session, epoch)
);

CREATE FUNCTION chaos.note_owner() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF NEW.owner IS NULL THEN
        UPDATE chaos.stints SET released = true WHERE session = NEW.id AND epoch = NEW.epoch;
    ELSE
        INSERT INTO chaos.stints
        SELECT NEW.id, NEW.epoch, current_setting('application_name'), pid, NEW.seq, extract(epoch FROM now())
        FROM chaos.relays WHERE worker = NEW.owner;
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER note_owner AFTER INSERT OR UPDATE OF owner ON tenure.sessions
FOR EACH ROW EXECUTE FUNCTION chaos.note_owner();
