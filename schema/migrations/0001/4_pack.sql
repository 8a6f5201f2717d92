-- Transactions that have lost revisions to pruning, and may have none left.
CREATE TABLE pgjsonb_thinned (tid bigint PRIMARY KEY);

-- Whether any revision that a transaction wrote is left. It stops at the first.
CREATE FUNCTION pgjsonb_has_revisions(written_by bigint, written bigint[]) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
    wanted bigint;
BEGIN
    FOREACH wanted IN ARRAY written LOOP
        IF written_by = (SELECT tid FROM object_state WHERE zoid = wanted) THEN
            RETURN true;
        END IF;
    END LOOP;
    FOREACH wanted IN ARRAY written LOOP
        IF written_by = (SELECT tid FROM object_history WHERE zoid = wanted AND superseded_by > written_by
                         ORDER BY superseded_by LIMIT 1) THEN
            RETURN true;
        END IF;
    END LOOP;
    RETURN false;
END
$$;
