-- What a role lacks, and the statement that gives it. All names are quoted for SQL.
--   @role     the role
--   @writes   whether it is to write
--   @home     the schema that holds the tables
--   @objects  our tables, partitions, views and functions
--   @read     the tables that a reader needs
WITH me AS (
    SELECT to_regrole(@role)::oid AS role
), object (kind, name, owner, oid) AS (
    SELECT CASE relkind WHEN 'v' THEN 'VIEW' ELSE 'TABLE' END, oid::regclass::text, relowner, oid
    FROM pg_class WHERE relnamespace IN (to_regnamespace(@home), to_regnamespace('zodb')) AND oid::regclass::text = ANY (@objects)
    UNION ALL
    SELECT 'FUNCTION', oid::regprocedure::text, proowner, oid
    FROM pg_proc WHERE pronamespace IN (to_regnamespace(@home), to_regnamespace('zodb')) AND oid::regprocedure::text = ANY (@objects)
), lacking (step, privilege, target) AS (
    SELECT 1, 'TEMPORARY', 'DATABASE ' || quote_ident(current_database())
    FROM me WHERE @writes AND NOT has_database_privilege(role, current_database(), 'TEMPORARY')

    UNION ALL
    SELECT 2, privilege, 'SCHEMA ' || quote_ident(nspname)
    FROM me, pg_namespace n, unnest(ARRAY['USAGE', 'CREATE']) AS privilege
    WHERE CASE WHEN @writes THEN n.oid IN (to_regnamespace(@home), to_regnamespace('zodb'))
               ELSE n.oid = to_regnamespace(@home) AND privilege = 'USAGE' END
      AND NOT has_schema_privilege(role, n.oid, privilege)

    UNION ALL
    SELECT 3, 'EXECUTE', 'FUNCTION ' || lock
    FROM me, unnest(ARRAY[
        'pg_advisory_xact_lock(bigint)', 'pg_advisory_xact_lock(integer,integer)', 'pg_advisory_lock(integer,integer)',
        'pg_try_advisory_lock(integer,integer)', 'pg_advisory_unlock_all()']) AS lock
    WHERE @writes AND NOT has_function_privilege(role, lock, 'EXECUTE')

    -- An owner's own rights can be revoked too. What a role does not own yet brings its rights along.
    UNION ALL
    SELECT 5, string_agg(privilege, ', '), 'TABLE ' || name
    FROM me, object o, unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE', 'TRUNCATE', 'TRIGGER']) AS privilege
    WHERE kind <> 'FUNCTION'
      AND CASE WHEN @writes THEN pg_has_role(role, owner, 'USAGE') AND (kind = 'TABLE' OR privilege = 'SELECT')
               ELSE privilege = 'SELECT' AND name = ANY (@read) END
      AND NOT has_table_privilege(role, o.oid, privilege)
    GROUP BY name

    UNION ALL
    SELECT 6, 'EXECUTE', 'FUNCTION ' || name
    FROM me, object o
    WHERE @writes AND kind = 'FUNCTION' AND pg_has_role(role, owner, 'USAGE') AND NOT has_function_privilege(role, o.oid, 'EXECUTE')
)
SELECT problem, mend FROM (
    SELECT step, format('role %s lacks %s on %s', @role::text, privilege, regexp_replace(target, '^\w+', lower(split_part(target, ' ', 1)))),
           format('GRANT %s ON %s TO %s;', privilege, target, @role::text)
    FROM lacking
    UNION ALL
    SELECT 4, format('role %s does not own %s %s', @role::text, lower(kind), name),
           format('ALTER %s %s OWNER TO %s;', kind, name, @role::text)
    FROM me, object WHERE @writes AND NOT pg_has_role(role, owner, 'USAGE')
) AS flaw (step, problem, mend)
ORDER BY step, mend
