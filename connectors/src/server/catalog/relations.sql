-- The relations of pg_catalog, as queries of information_schema. A blank line ends each, and one may
-- read those before it.
--
-- An oid is a checksum of a name, so it needs no storage and is the same in every statement. Names that
-- begin with `_` are ours. functions.txt reads those, where they cannot hide a column of the client's.

_types AS (
SELECT * FROM (VALUES
    (16, 1000, 'bool', 'boolean'), (17, 1001, 'bytea', 'bytea'), (20, 1016, 'int8', 'bigint'),
    (25, 1009, 'text', 'text'), (114, 199, 'json', 'json'), (701, 1022, 'float8', 'double precision'),
    (1043, 1015, 'varchar', 'character varying%'), (1082, 1182, 'date', 'date'),
    (1083, 1183, 'time', 'time% without time zone'), (1114, 1115, 'timestamp', 'timestamp% without time zone'),
    (1184, 1185, 'timestamptz', 'timestamp% with time zone'), (1186, 1187, 'interval', 'interval'),
    (1700, 1231, 'numeric', 'numeric%'), (2950, 2951, 'uuid', 'uuid'),
    (16384, 16385, 'vector', 'vector%'), (16386, 16387, 'geometry', 'geometry')
) AS t (_scalar, _array, _udt, _spelling))

_relations AS (
SELECT crc32(table_schema || '.' || name) AS _oid, table_schema AS _schema, name AS _bare, kind AS _kind,
    method AS _method, format('%I.%I', table_schema, name) AS _qualified,
    CASE table_schema WHEN 'public' THEN '' ELSE quote_ident(table_schema) || '.' END || quote_ident(name) AS _name
FROM (
    SELECT table_schema, table_name AS name, CAST(NULL AS TEXT) AS method,
        CASE table_type WHEN 'VIEW' THEN 'v' WHEN 'MATERIALIZED VIEW' THEN 'm' ELSE 'r' END AS kind
    FROM information_schema.tables
    UNION ALL
    SELECT table_schema, index_name, index_type, 'i' FROM information_schema.indexes) r)

_views AS (
SELECT crc32(table_schema || '.' || table_name) AS _oid, view_definition AS _definition
FROM information_schema.views)

_indexes AS (
SELECT crc32(table_schema || '.' || index_name) AS _oid, crc32(table_schema || '.' || table_name) AS _table,
    is_unique = 'YES' AS _is_unique, is_primary = 'YES' AS _is_primary,
    string_to_array(replace(index_columns, ' DESC', ''), ', ') AS _columns,
    format('CREATE %sINDEX %I ON %I.%I USING %s (%s)', CASE is_unique WHEN 'YES' THEN 'UNIQUE ' END,
        index_name, table_schema, table_name, index_type, index_columns) AS _definition
FROM information_schema.indexes)

_constraints AS (
SELECT crc32(table_schema || '.' || table_name || '.' || constraint_name) AS _oid, table_schema AS _schema,
    table_name AS _table, constraint_name AS _name, lower(left(constraint_type, 1)) AS _kind,
    regexp_match(constraint_definition, '"\) REFERENCES (?:"((?:[^"]|"")*)"\.)?"((?:[^"]|"")*)" \(') AS _parent,
    CASE WHEN constraint_definition ~ '''|""' THEN constraint_definition
        ELSE regexp_replace(constraint_definition, '"([a-z_][a-z0-9_]*)"', '\1', 'g') END AS _definition
FROM information_schema.table_constraints
WHERE constraint_type IN ('PRIMARY KEY', 'UNIQUE', 'FOREIGN KEY', 'CHECK'))

_columns AS (
SELECT crc32(table_schema || '.' || table_name) AS _table, column_name AS _name, ordinal_position AS _place,
    is_nullable = 'NO' AS _is_required, column_default AS _default, identity_generation AS _identity,
    CASE data_type WHEN 'ARRAY' THEN _array ELSE _scalar END AS _type,
    coalesce(CASE _udt WHEN 'varchar' THEN size + 4 WHEN 'numeric' THEN size * 65536 + scale + 4 ELSE size END, -1) AS _modifier
FROM (
    SELECT *, CAST(substring(declared_type FROM '\((\d+)') AS INTEGER) AS size,
        CAST(substring(declared_type FROM ',(\d+)') AS INTEGER) AS scale
    FROM information_schema.columns) c
JOIN _types ON _udt = ltrim(udt_name, '_'))

pg_namespace AS (
SELECT crc32(schema_name) AS oid, schema_name AS nspname, 0 AS nspowner, CAST(NULL AS TEXT[]) AS nspacl
FROM (SELECT schema_name FROM information_schema.schemata UNION ALL SELECT 'pg_catalog') s)

pg_class AS (
SELECT _oid AS oid, _bare AS relname, crc32(_schema) AS relnamespace, _kind AS relkind, 0 AS relowner,
    crc32(_method) AS relam, 'p' AS relpersistence, 'd' AS relreplident, coalesce(checks, 0) AS relchecks,
    _oid IN (SELECT crc32(table_schema || '.' || table_name) FROM information_schema.indexes) AS relhasindex,
    -- psql looks for foreign keys only in a table that has triggers.
    _kind = 'r' AS relhastriggers,
    false AS relhasrules, false AS relrowsecurity, false AS relforcerowsecurity, false AS relispartition,
    0 AS reltablespace, 0 AS reltoastrelid, 0 AS reloftype, CAST(NULL AS TEXT[]) AS reloptions
FROM _relations LEFT JOIN (
    SELECT table_schema, table_name, count(*) AS checks FROM information_schema.table_constraints
    WHERE constraint_type = 'CHECK' GROUP BY 1, 2) c ON table_schema = _schema AND table_name = _bare)

pg_am AS (
SELECT crc32(amname) AS oid, amname FROM (VALUES ('btree'), ('hash'), ('columnar')) AS m (amname))

pg_attribute AS (
SELECT relation AS attrelid, _name AS attname, place AS attnum, _type AS atttypid, _modifier AS atttypmod,
    _is_required AS attnotnull, _default IS NOT NULL AS atthasdef, false AS attisdropped,
    CASE _identity WHEN 'ALWAYS' THEN 'a' WHEN 'BY DEFAULT' THEN 'd' ELSE '' END AS attidentity,
    '' AS attgenerated, 'p' AS attstorage, '' AS attcompression, -1 AS attstattarget, 0 AS attcollation
FROM (
    SELECT _table AS relation, _place AS place, c.* FROM _columns c
    UNION ALL
    SELECT i._oid, array_position(i._columns, c._name), c.* FROM _columns c JOIN _indexes i ON i._table = c._table) a
WHERE place IS NOT NULL)

pg_attrdef AS (
SELECT crc32(table_schema || '.' || table_name) AS adrelid, ordinal_position AS adnum, column_default AS adbin
FROM information_schema.columns WHERE column_default IS NOT NULL)

pg_type AS (
SELECT *, 'b' AS typtype, ',' AS typdelim, 0 AS typbasetype, 0 AS typrelid, 0 AS typcollation,
    false AS typnotnull, crc32('pg_catalog') AS typnamespace
FROM (
    SELECT _scalar AS oid, _udt AS typname, 0 AS typelem, _array AS typarray FROM _types
    UNION ALL
    SELECT _array, '_' || _udt, _scalar, 0 FROM _types) t)

pg_index AS (
SELECT _oid AS indexrelid, _table AS indrelid, _is_unique AS indisunique, _is_primary AS indisprimary,
    true AS indisvalid, true AS indimmediate, false AS indisclustered, false AS indisreplident,
    false AS indnullsnotdistinct, CAST(NULL AS TEXT) AS indpred, cardinality(_columns) AS indnkeyatts
FROM _indexes)

pg_constraint AS (
SELECT _oid AS oid, _name AS conname, crc32(_schema) AS connamespace, _kind AS contype,
    false AS condeferrable, false AS condeferred, true AS convalidated, false AS conperiod, 0 AS conparentid,
    crc32(_schema || '.' || _table) AS conrelid,
    CASE WHEN _kind IN ('p', 'u') THEN crc32(_schema || '.' || _name) ELSE 0 END AS conindid,
    CASE _kind WHEN 'f' THEN crc32(replace(coalesce(_parent[1], 'public') || '.' || _parent[2], '""', '"'))
        ELSE 0 END AS confrelid
FROM _constraints)

pg_roles AS (
SELECT crc32(name) AS oid, name AS rolname, coalesce(upper(database_right) = 'ADMIN', false) AS rolsuper,
    has_password AS rolcanlogin, true AS rolinherit, false AS rolcreaterole, false AS rolcreatedb,
    false AS rolreplication, false AS rolbypassrls, -1 AS rolconnlimit, CAST(NULL AS TIMESTAMPTZ) AS rolvaliduntil
FROM information_schema.users)

pg_database AS (
SELECT 1 AS oid, 'freshet' AS datname, 0 AS datdba, 6 AS encoding, 'C' AS datcollate, 'C' AS datctype,
    'c' AS datlocprovider, CAST(NULL AS TEXT) AS daticulocale, false AS datistemplate, true AS datallowconn,
    CAST(NULL AS TEXT[]) AS datacl)

pg_tables AS (
SELECT table_schema AS schemaname, table_name AS tablename, CAST(NULL AS TEXT) AS tableowner
FROM information_schema.tables WHERE table_type IN ('BASE TABLE', 'STREAM'))

pg_views AS (
SELECT table_schema AS schemaname, table_name AS viewname, view_definition AS definition
FROM information_schema.views WHERE is_materialized = 'NO')

pg_matviews AS (
SELECT table_schema AS schemaname, table_name AS matviewname, view_definition AS definition
FROM information_schema.views WHERE is_materialized = 'YES')
