-- The parts of a database's schema, in an order in which they can be made.
--   $1  the schema that holds the tables
--   $2  the names of the tables, views and functions to look at, or NULL for all
-- With an empty search path, every name in the result has its schema. The statements
-- that make a part are given only when $2 is NULL.
WITH relation AS (
    SELECT oid, oid::regclass::text AS name, relkind, reloptions FROM pg_class
    WHERE relnamespace IN (to_regnamespace($1), to_regnamespace('zodb')) AND relkind IN ('r', 'p', 'v')
      AND ($2::text[] IS NULL OR oid::regclass::text = ANY ($2))
), routine AS (
    SELECT oid, oid::regprocedure::text AS name FROM pg_proc
    WHERE pronamespace IN (to_regnamespace($1), to_regnamespace('zodb'))
      AND ($2::text[] IS NULL OR oid::regprocedure::text = ANY ($2))
), part (step, position, kind, parent, name, definition, usable, statement) AS (
    SELECT 1, oid::bigint, 'schema', '', nspname::text, '', true, 'CREATE SCHEMA zodb'
    FROM pg_namespace WHERE nspname = 'zodb'

    UNION ALL
    SELECT 2, r.oid::bigint, 'table', '', r.name, '', true, CASE WHEN $2 IS NULL THEN
           format('CREATE TABLE %s (%s)', r.name, (
               SELECT string_agg(concat_ws(' ', quote_ident(attname), format_type(atttypid, atttypmod),
                   CASE WHEN attnotnull THEN 'NOT NULL' END, 'DEFAULT ' || pg_get_expr(adbin, adrelid)), ', ' ORDER BY attnum)
               FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
               WHERE attrelid = r.oid AND attnum > 0 AND NOT attisdropped)) END
    FROM relation r WHERE relkind <> 'v'

    UNION ALL
    SELECT 3, r.oid::bigint * 10000 + attnum, 'column', r.name, quote_ident(attname), '', true, ''
    FROM relation r JOIN pg_attribute ON attrelid = r.oid WHERE relkind <> 'v' AND attnum > 0 AND NOT attisdropped

    UNION ALL
    SELECT CASE WHEN contype IN ('p', 'u') THEN 4 ELSE 6 END, c.oid::bigint,
           CASE contype WHEN 'p' THEN 'primary key' WHEN 'u' THEN 'unique key' WHEN 'f' THEN 'foreign key' ELSE 'check' END,
           r.name, quote_ident(conname), pg_get_constraintdef(c.oid),
           convalidated AND coalesce((SELECT indisvalid FROM pg_index WHERE indexrelid = conindid AND contype <> 'f'), true),
           format('ALTER TABLE %s ADD CONSTRAINT %I %s', r.name, conname, pg_get_constraintdef(c.oid))
    FROM relation r JOIN pg_constraint c ON conrelid = r.oid WHERE contype IN ('p', 'u', 'f', 'c')

    UNION ALL
    SELECT 5, oid::bigint, 'function', '', name, '', true, CASE WHEN $2 IS NULL THEN rtrim(pg_get_functiondef(oid), E'\n') END
    FROM routine

    UNION ALL
    SELECT 5, oid::bigint, 'view', '', name, '', true, CASE WHEN $2 IS NULL THEN
           format('CREATE VIEW %s%s AS%s', name, ' WITH (' || array_to_string(reloptions, ', ') || ')', rtrim(pg_get_viewdef(oid), ';')) END
    FROM relation WHERE relkind = 'v'

    UNION ALL
    SELECT 7, indexrelid::bigint, 'index', r.name, indexrelid::regclass::text,
           CASE WHEN indisunique THEN 'UNIQUE ' ELSE '' END || substring(pg_get_indexdef(indexrelid) FROM 'USING .*'),
           indisvalid, pg_get_indexdef(indexrelid)
    FROM relation r JOIN pg_index ON indrelid = r.oid
    WHERE NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = indexrelid AND contype IN ('p', 'u'))

    UNION ALL
    SELECT 8, t.oid::bigint, 'trigger', r.name, quote_ident(tgname), '', tgenabled IN ('O', 'A'), pg_get_triggerdef(t.oid)
    FROM relation r JOIN pg_trigger t ON tgrelid = r.oid WHERE NOT tgisinternal

    -- Partitions come and go while this runs, so nothing is asked that would open one.
    UNION ALL
    SELECT 9, c.oid::bigint, CASE WHEN c.relispartition THEN 'partition' ELSE 'detached partition' END, '',
           format('%s.%I', $1, relname), '', true, ''
    FROM pg_class c
    WHERE relnamespace = to_regnamespace($1) AND relkind = 'r' AND relname ~ '^object_history_[0-9a-f]{16}_[0-9a-f]{16}$'

    UNION ALL
    SELECT 10, t.oid::bigint, 'trigger', format('%s.%I', $1, relname), quote_ident(tgname), '', tgenabled IN ('O', 'A'), ''
    FROM pg_class c JOIN pg_trigger t ON tgrelid = c.oid
    WHERE relnamespace = to_regnamespace($1) AND relispartition AND NOT tgisinternal
)
SELECT kind, parent, name, coalesce(definition, ''), usable, coalesce(statement, '') FROM part ORDER BY step, position
