-- Each table of `published`, as the JSON of a `Table`. One statement, so all is of one moment.
SELECT json_build_object(
    'oid', c.oid::int8,
    'name', json_build_object('schema', p.schemaname, 'bare', p.tablename),
    'is_partitioned', c.relkind = 'p',
    'filter', p.rowfilter,
    'columns', coalesce(columns.list, '[]'),
    'last_number', c.relnatts,
    'key', coalesce((
        SELECT (indkey::int2[])[0:indnkeyatts - 1] FROM pg_index
        WHERE indrelid = c.oid AND indimmediate AND (indisprimary OR indisreplident AND c.relreplident = 'i')
        ORDER BY indisprimary LIMIT 1
    ), '{}'),
    'file', c.relfilenode::int8,
    'stamp', (
        SELECT md5(coalesce(string_agg(xmin::text, ' ' ORDER BY attnum), '')) FROM pg_attribute
        WHERE attrelid = c.oid AND attnum > 0
    ),
    'facts', ARRAY(
        SELECT concat_ws(' ', 'publication', oid, pubinsert, pubupdate, pubdelete, pubtruncate)
        FROM pg_publication WHERE pubname = p.pubname
        UNION ALL
        SELECT concat('member ', string_agg(r.oid::text, ' ' ORDER BY r.oid))
        FROM pg_publication_rel r JOIN pg_publication b ON b.oid = r.prpubid
        WHERE b.pubname = p.pubname AND r.prrelid = c.oid
        UNION ALL
        SELECT concat('schema member ', p.schema_member)
        UNION ALL
        SELECT concat('primary key ', oid) FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p'
        UNION ALL
        SELECT concat_ws(' ', 'label', oid, enumlabel) FROM pg_enum WHERE enumtypid = ANY (columns.bases)
        UNION ALL (
            WITH RECURSIVE parts (oid) AS (
                SELECT c.oid UNION SELECT inhrelid FROM pg_inherits JOIN parts ON inhparent = parts.oid
            )
            SELECT concat('partitions ', md5(string_agg(concat(oid, ':', relfilenode), ' ' ORDER BY oid)))
            FROM parts JOIN pg_class USING (oid) HAVING c.relkind = 'p'
        )
    )
)
FROM published p
JOIN pg_namespace n ON n.nspname = p.schemaname
JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = p.tablename
CROSS JOIN LATERAL (
    SELECT array_agg(base.oid) AS bases, json_agg(json_build_object(
        'number', attnum,
        'name', attname,
        'type_oid', atttypid::int8,
        'base', json_build_object('oid', base.oid::int8, 'modifier', base.modifier, 'depth', base.depth),
        'initial', CASE WHEN atthasmissing THEN array_to_string(attmissingval, '') END
    ) ORDER BY attnum) AS list
    FROM pg_attribute CROSS JOIN LATERAL (
        -- From a domain to what it is over, and from an array to its elements.
        WITH RECURSIVE steps (oid, modifier, depth, step) AS (
            SELECT atttypid, atttypmod, 0, 0
            UNION ALL
            SELECT CASE typtype WHEN 'd' THEN typbasetype ELSE typelem END,
                   CASE typtype WHEN 'd' THEN typtypmod ELSE modifier END,
                   depth + (typtype <> 'd')::int, step + 1
            FROM steps JOIN pg_type t USING (oid)
            WHERE typtype = 'd' OR typinput = 'array_in'::regproc AND typdelim = ','
        )
        SELECT * FROM steps ORDER BY step DESC LIMIT 1
    ) base
    WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
      AND (p.attnames IS NULL OR attname = ANY (p.attnames))
      AND (attgenerated = '' OR current_setting('server_version_num')::int >= 180000)
) columns
ORDER BY p.schemaname, p.tablename
