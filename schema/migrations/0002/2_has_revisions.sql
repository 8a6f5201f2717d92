-- As in version 1, but a user's column named written_by or wanted no longer makes it fail.
CREATE OR REPLACE FUNCTION pgjsonb_has_revisions(written_by bigint, written bigint[]) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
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
