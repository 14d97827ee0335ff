-- Functions and operators. A BOOLEAN within text and the zeros at the end of a DECIMAL are shown otherwise, so they are avoided here.

-- case text
CREATE TABLE t (id INTEGER PRIMARY KEY, s TEXT, n INTEGER);
INSERT INTO t VALUES (1, 'river delta', 3), (2, '', 0), (3, NULL, 2), (4, 'añb→c😀', -2), (5, '  x, y,z ', NULL), (6, 'aaa', 40), (7, 'O''Neil 2nd', 1);
SELECT id, length(s), char_length(s), octet_length(s), bit_length(s), reverse(s), ascii(s) FROM t ORDER BY id;
SELECT id, upper(s), lower(s), initcap(s) FROM t WHERE id <> 4 ORDER BY id;
SELECT id, left(s, n), right(s, n), substr(s, n), substr(s, n, 4), substring(s FROM 2 FOR 2), substring(s FOR 3), substring(s FROM 3) FROM t ORDER BY id;
SELECT id, lpad(s, n), rpad(s, n, '→-'), lpad(s, 12, 'xyz'), rpad(s, 12, ''), lpad(s, 9, NULL), repeat(s, n) FROM t ORDER BY id;
SELECT id, trim(s), ltrim(s), rtrim(s), btrim(s, 'a😀 '), trim(LEADING 'a' FROM s), trim(TRAILING 'a' FROM s), trim(BOTH 'ra' FROM s), ltrim(s, ''), rtrim(s, NULL) FROM t ORDER BY id;
SELECT trim(LEADING FROM '  a '), trim(FROM ' b '), trim(BOTH FROM ' c ');
SELECT id, strpos(s, 'c'), position('' IN s), position('→' IN s), starts_with(s, 'a'), s ^@ 'riv', starts_with(s, '%') FROM t ORDER BY id;
SELECT id, replace(s, 'a', '<>'), replace(s, '', 'x'), replace(s, 'aa', ''), translate(s, 'aña→', 'XY'), overlay(s PLACING '##' FROM 2), overlay(s PLACING '#' FROM 2 FOR n) FROM t ORDER BY id;
SELECT id, split_part(s, ',', 2), split_part(s, ',', -1), split_part(s, '', 1), split_part(s, 'aa', -1), split_part(s, ' ', 9) FROM t ORDER BY id;
SELECT id, concat(s, n, NULL, 1.5), concat_ws('/', s, n, DATE '2020-02-02'), concat_ws(s, 'a', 'b'), concat(NULL), s::varchar(4), CAST(n AS VARCHAR(1)) FROM t ORDER BY id;
SELECT id, format('%s|%L|%6s|%-6s|%%|%2$s', s, n, n, n), quote_literal(s), quote_nullable(s), quote_ident(s) FROM t ORDER BY id;
SELECT format('%I.%I %L', 'user', 'plain_1', 'a\b'), format('%*s|%-*s|%*s', 4, 'a', 3, 'b', -3, 'c'), format(NULL, 1), format('none'), chr(8594), to_hex(255), to_hex(-1::bigint);
SELECT left('abc', -2147483647), right('abc', -2147483647), substr('abc', -2147483647, 2147483647), substr('abc', 2147483647, 2147483647);
SELECT substr('abc', 1, -1);
SELECT overlay('abc' PLACING 'x' FROM 0);
SELECT split_part('a', ',', 0);
SELECT chr(0);
SELECT chr(55296);
SELECT format('%s %s', 1);
SELECT format('%d', 1);
SELECT format('%I', NULL);
SELECT upper(n) FROM t;
SELECT length(1, 2);
SELECT no_such_function(1);
SELECT upper(DISTINCT s) FROM t;
SELECT abs(n) OVER () FROM t;

-- case patterns
CREATE TABLE t (id INTEGER PRIMARY KEY, s TEXT, p TEXT);
INSERT INTO t VALUES (1, 'Order 66, item 7', '\d+'), (2, '', 'x*'), (3, NULL, 'a'), (4, 'baaac', 'a*'), (5, E'one\ntwo', 'e.t'), (6, 'añb ab', '(a)(ñ)?'), (7, 'cat concat', '\mcat\M'), (8, 'abc', NULL), (9, 'abc', '');
SELECT id, s ~ p, s ~* 'ORDER', s !~ p, s !~* 'CAT', regexp_like(s, p), regexp_like(s, '^two', 'n'), regexp_match(s, p), substring(s FROM p) FROM t ORDER BY id;
SELECT id, regexp_replace(s, p, '[\&]'), regexp_replace(s, p, '<\2\1\\>', 'g'), regexp_replace(s, 'O', '$1', 'gi'), regexp_count(s, p), regexp_count(s, 'a*', 3), regexp_substr(s, p, 1, 2) FROM t ORDER BY id;
SELECT id, regexp_split_to_array(s, p), regexp_split_to_array(s, '\s*,?\s+'), (regexp_match(s, '(\w+) (\w+)'))[2] FROM t ORDER BY id;
SELECT 'a' ~ '(';
SELECT regexp_match('a', 'a', 'g');
SELECT regexp_count('a', 'a', 0);

-- case bytes
CREATE TABLE t (id INTEGER PRIMARY KEY, b BYTEA);
INSERT INTO t VALUES (1, '\x'), (2, '\x00'), (3, '\xff5c'), (4, 'abc'), (5, NULL), (6, convert_to(repeat('é!', 19), 'UTF8')), (7, convert_to(repeat('xyz', 40), 'UTF8'));
SELECT id, encode(b, 'hex'), encode(b, 'base64'), encode(b, 'escape'), length(b), substr(b, 2, 1), md5(b), sha224(b), encode(sha256(b), 'base64'), sha384(b), sha512(b) FROM t ORDER BY id;
SELECT id, decode(encode(b, 'hex'), 'HEX') = b, decode(encode(b, 'base64'), 'base64') = b, decode(encode(b, 'escape'), 'escape') = b FROM t ORDER BY id;
SELECT convert_from(b, 'UTF8'), md5('añb') FROM t WHERE id = 6;
SELECT convert_from(b, 'UTF8') FROM t;
SELECT decode('abc', 'hex');
SELECT decode('a', 'base64');
SELECT decode('a*==', 'base64');
SELECT encode('a', 'rot13');

-- case numbers
CREATE TABLE t (id INTEGER PRIMARY KEY, n BIGINT, x FLOAT, d DECIMAL(8,3));
INSERT INTO t VALUES (1, 17, 2.25, 12.345), (2, -17, -0.75, -0.5), (3, 0, 0, 0), (4, NULL, NULL, NULL), (5, 1250, 100, 999.999);
SELECT id, abs(n), abs(x), abs(d), sign(n), sign(x), sign(d), ceil(x), ceiling(d), floor(x), floor(d), trunc(x), round(x), round(d, 2), round(n, -2), trunc(n, -1) FROM t ORDER BY id;
SELECT id, mod(n, 5), mod(n, -5), mod(d, 0.2), div(n, 5), div(d, 0.2), gcd(n, 34), lcm(n, 6), width_bucket(x, 0, 10, 5), width_bucket(x, 10, 0, 5) FROM t ORDER BY id;
SELECT id, sqrt(abs(x)), power(x, 2), x ^ 3, exp(x), sin(x), cos(x), atan(x), atan2(x, 2), tanh(x), degrees(x), radians(x) FROM t ORDER BY id;
SELECT id, ln(x), log(x), log10(x) FROM t WHERE x > 0 ORDER BY id;
SELECT round(2.675, 2), round(1.005, 2), trunc(1.15, 2), trunc(-4.35, 2), round(1234.5, -2), round(-2.5), round(0.000012345, 8) * 1000000 > 12.34, log(10, 1000)::float, log(2, 0.125)::float, pi();
SELECT sqrt('NaN'::float), ln('Infinity'::float), exp('-Infinity'::float), power('NaN'::float, 0), abs('-Infinity'::float), round('NaN'::float), power(-8::float, 3), power(0::float, 0);
SELECT id, n & 6, n | 6, n # 6, ~n, n << 2, n >> 1, @ n, |/ abs(x) FROM t ORDER BY id;
SELECT sqrt(-1);
SELECT ln(0);
SELECT log(-1);
SELECT log(1, 5);
SELECT power(0, -1);
SELECT power(-8, 0.5);
SELECT power(10::float, 400);
SELECT exp(1000::float);
SELECT exp(-1000::float);
SELECT asin(2);
SELECT sin('Infinity'::float);
SELECT abs(-9223372036854775807 - 1);
SELECT lcm(9223372036854775807, 2);
SELECT mod(1, 0);
SELECT div(1, 0);
SELECT sqrt(true);
SELECT id, to_char(d, '999.99'), to_char(d, 'FM999.99'), to_char(d, '0000.0'), to_char(d, 'S9990D00'), to_char(d, '9999MI'), to_char(d, 'FM$9,990.00'), to_char(x, '99.99S'), to_char(n, '9,999'), to_char(n, 'FM00000'), to_char(n, '99'), to_char(x, '990.00%') FROM t ORDER BY id;

-- case fields of dates
CREATE TABLE t (id INTEGER PRIMARY KEY, ts TIMESTAMP, tz TIMESTAMPTZ, d DATE, c TIME, v INTERVAL);
INSERT INTO t VALUES (1, '2021-01-03 23:59:58.25', '2021-03-28 01:30Z', '2000-12-31', '07:08:09.5', '14 months 3 days 28:05:06.5'), (2, '1969-12-31 00:00:01', '2021-10-31 00:30Z', '2001-01-01', '00:00', '-25 months -40 days -01:00'),
  (3, '9999-12-31 12:00', '2400-07-01 12:00Z', '0101-05-05', '23:59:59', '1234 years 45 days -100 hours'), (4, NULL, NULL, NULL, NULL, NULL), (5, '2024-02-29', '1900-01-01', '2024-12-30', '12:00', '0');
SELECT id, extract(year FROM ts), extract(quarter FROM ts), extract(month FROM ts), extract(week FROM ts), extract(day FROM ts), extract(hour FROM ts), extract(minute FROM ts), extract(second FROM ts)::float, extract(milliseconds FROM ts)::float, extract(microsecond FROM ts) FROM t ORDER BY id;
SELECT id, extract(dow FROM d), extract(isodow FROM ts), extract(doy FROM d), extract(isoyear FROM d), extract(decade FROM d), extract(century FROM d), extract(millennium FROM d), extract(julian FROM d), extract(epoch FROM d), extract(timezone FROM tz), round(extract(month FROM d) / 5, 1) FROM t ORDER BY id;
SELECT id, date_part('epoch', ts), date_part('second', c), date_part('hour', c), date_part('epoch', c), date_part('year', v), date_part('month', v), date_part('day', v), date_part('hour', v), date_part('decade', v), date_part('epoch', v), date_part('Minutes', v) FROM t ORDER BY id;
SELECT id, date_trunc('second', ts), date_trunc('hour', ts), date_trunc('week', ts), date_trunc('month', d), date_trunc('quarter', tz), date_trunc('YEAR', ts), date_trunc('decade', ts), date_trunc('century', d), date_trunc('millennium', ts), date_trunc('hour', v), date_trunc('year', v) FROM t ORDER BY id;
SELECT id, date_bin('15 minutes', ts, TIMESTAMP '2001-01-01 00:05'), date_bin('7 days', tz, TIMESTAMPTZ '2021-01-04') FROM t WHERE id <> 3 ORDER BY id;
SELECT id, age(ts, d), age(d, ts), age(tz, ts), justify_hours(v), justify_days(v), justify_interval(v) FROM t ORDER BY id;
SELECT age(DATE '2024-03-01', DATE '2024-01-31'), age(DATE '2023-03-01', DATE '2023-02-28'), age(TIMESTAMP '2024-03-31', TIMESTAMP '2024-02-29 00:00:01'), age(current_date);
SELECT make_date(2024, 2, 29), make_time(23, 59, 59.5), make_timestamp(1999, 12, 31, 24, 0, 0), make_timestamptz(2024, 7, 1, 12, 0, 0, 'Asia/Tokyo'), make_timestamptz(2024, 7, 1, 12, 0, 0, '+02'), make_interval(1, 2, 3, 4, 5, 6, 7.5), make_interval(days => 3, mins => 90), to_timestamp(1700000000.25), to_timestamp(-1);
SELECT id, ts::timestamp(0), ts::timestamptz(1), c::time(0), v::interval(0) FROM t ORDER BY id;
SELECT now() = current_timestamp, localtimestamp = now(), current_date = now()::date, localtime = now()::time, count(*) FROM t WHERE ts < now() AND ts BETWEEN now() - INTERVAL '100 years' AND now();
SELECT extract(fortnight FROM ts) FROM t;
SELECT extract(year FROM c) FROM t;
SELECT extract(dow FROM v) FROM t;
SELECT extract(year FROM id) FROM t;
SELECT date_trunc('dow', ts) FROM t;
SELECT date_bin('1 month', ts, ts) FROM t;
SELECT date_bin('0 days', ts, ts) FROM t;
SELECT make_date(2023, 2, 29);
SELECT make_time(12, 60, 0);
SELECT to_timestamp(1e30);

-- case a precision rounds what is stored
CREATE TABLE p (id INTEGER PRIMARY KEY, a TIMESTAMP(3), b TIMESTAMP(0) WITH TIME ZONE, c TIME(1));
INSERT INTO p VALUES (1, '2024-01-01 10:00:00.12351', '2024-12-31 23:59:59.5', '10:00:00.25');
INSERT INTO p SELECT 2, TIMESTAMP '1990-01-01 10:00:00.0005', TIMESTAMP '1990-01-01 10:00:00.5', TIME '23:59:59.99';
INSERT INTO p VALUES (3, '2024-01-01 10:00:00.7'::timestamp(0), NULL, NULL);
-- reopen
UPDATE p SET a = a + INTERVAL '0.0006 seconds' WHERE id = 1;
SELECT * FROM p ORDER BY id;

-- case time zones
CREATE TABLE t (id INTEGER PRIMARY KEY, ts TIMESTAMP, zone TEXT);
INSERT INTO t VALUES (1, '2021-03-28 02:30', 'Europe/Berlin'), (2, '2021-10-31 02:30', 'europe/berlin'), (3, '2021-11-07 01:30', 'America/New_York'), (4, '2021-07-01', 'PST'), (5, '2021-07-01', 'Asia/Kathmandu'),
  (6, '2400-07-01', 'America/Los_Angeles'), (7, '2021-07-01', 'UTC+3'), (8, '2021-07-01', '-05:30'), (9, NULL, 'UTC'), (10, '2021-07-01', NULL), (11, '2021-01-01', 'Australia/Lord_Howe'), (12, '2021-07-01', 'CET');
SELECT id, ts AT TIME ZONE zone, ts::timestamptz AT TIME ZONE zone, ts AT TIME ZONE 'UTC' AT TIME ZONE zone, ts::date AT TIME ZONE zone, ts AT TIME ZONE INTERVAL '2 hours', date_trunc('day', ts::timestamptz, zone) FROM t ORDER BY id;
SELECT '2024-07-01 12:00 Europe/Paris'::timestamptz, '2024-01-01 12:00 EST'::timestamptz, '2024-01-01 12:00 Asia/Tokyo'::timestamp, '2024-01-01 12:30 AM'::timestamp, '1:05 pm'::time, '2024-01-01 12:00+02' AT TIME ZONE 'Asia/Tokyo';
SELECT now() AT TIME ZONE 'Mars/Olympus';
SELECT '2024-01-01 12:00 Mars/Olympus'::timestamptz;
SELECT '13:00 PM'::time;

-- case templates
CREATE TABLE t (id INTEGER PRIMARY KEY, ts TIMESTAMP);
INSERT INTO t VALUES (1, '2021-01-03 00:07:08.012345'), (2, '1999-09-22 12:00'), (3, '0987-05-11 23:59:59'), (4, NULL);
SELECT id, to_char(ts, 'YYYY-MM-DD"T"HH24:MI:SS.US'), to_char(ts, 'Day, Month DD|DAY MONTH|day month|Dy Mon DY MON dy mon'), to_char(ts, 'FMDay FMMonth FMDDth, FMYYYY FMHH12:MI am'), to_char(ts, 'yy y yyy Y,YYY hh P.M. MS FF1 FF5 SSSS') FROM t ORDER BY id;
SELECT id, to_char(ts, 'IYYY-IW-ID IDDD DDD D W WW Q CC J RM rm AD'), to_char(ts::timestamptz, 'TZ tz OF TZH:TZM'), to_char(ts::date, '"Q"Q \"é\" DDTH'), to_char(ts, ''), to_char(ts::time, 'HH12:MI AM') FROM t ORDER BY id;
SELECT to_char(INTERVAL '1 year 2 months 3 days 28:05:06', 'YYYY MM DD HH24 HH MI SS');
SELECT to_date('05 Dec 2000', 'DD Mon YYYY'), to_date('20240229', 'YYYYMMDD'), to_date('2/3/69', 'MM/DD/YY'), to_date('2/3/70', 'MM-DD-YY'), to_date('2024', 'YYYY-MM-DD'), to_date('2024 060', 'YYYY DDD'), to_date('Friday, march 1st 2024', 'Day, Month DDth YYYY'), to_date('2020-53-7', 'IYYY-IW-ID');
SELECT to_timestamp('2024-03-01T13:04:05.25', 'YYYY-MM-DD"T"HH24:MI:SS.MS'), to_timestamp('2024-03-01  12:30 am', 'YYYY-MM-DD HH:MI AM'), to_timestamp('2024-03-01 10:00 -05:30', 'YYYY-MM-DD HH24:MI TZH:TZM'), to_timestamp('20240301101112', 'YYYYMMDDHH24MISS'), to_timestamp('2024-03-01 1:2:3.000004', 'YYYY-MM-DD HH24:MI:SS.US');
SELECT to_date('2023-02-29', 'YYYY-MM-DD');
SELECT to_date('2023-xx-01', 'YYYY-MM-DD');
SELECT to_timestamp('2023-01-01 13:00', 'YYYY-MM-DD HH:MI');
SELECT to_char(INTERVAL '1 day', 'Day');

-- case json
CREATE TABLE t (id INTEGER PRIMARY KEY, j JSONB);
INSERT INTO t VALUES (1, '{"a": {"b": [1, 2.50, {"c": null}]}, "n": 12345678901234567890.5, "s": "x\"é\n", "tags": ["p", "q"]}'), (2, '["a", 1, [2, 3], {"a": 1}]'), (3, '"a"'), (4, 'null'), (5, NULL), (6, '{}'), (7, '{"1": true, "a": null}');
SELECT id, j -> 'a', j ->> 'a', j -> 's', j ->> 's', j ->> 'n', j -> 'a' -> 'b' ->> 1, j -> 1, j ->> '1', j #> '{a,b,-1}', j #>> ARRAY['2', '0'], j #>> '{}', jsonb_typeof(j), jsonb_extract_path_text(j, 'tags', '1') FROM t ORDER BY id;
SELECT j->-1, j->>-4, jsonb_array_length(j) FROM t WHERE id = 2;
SELECT id, j @> '{"a": {"b": [2.5]}}', j @> '"a"', j @> '[[3]]', j @> '[3]', j @> '{}', j @> '{"tags": "p"}', '[1.0, {}]' <@ j, j ? 'a', j ?| ARRAY['s', '1'], j ?& ARRAY['a', 'n'] FROM t ORDER BY id;
SELECT id, j || '{"z": 1, "a": 2}', j || '[0]', jsonb_strip_nulls(j), 'j: '::text || j, to_jsonb(j) FROM t WHERE id < 7 ORDER BY id;
SELECT id, j - 'a', j - ARRAY['a', 's'], j #- '{2,0}', jsonb_set(j, '{9}', '[1]'), jsonb_set(j, '{0}', '7', false), jsonb_set(j, '{-9}', '0'), jsonb_pretty(j) FROM t WHERE id IN (1, 2, 5, 6) ORDER BY id;
SELECT jsonb_set(j, '{a,b,2,c}', '"new"'), jsonb_set(j, '{x,y}', '1'), j #- '{tags,-1}', (j -> 'tags') - 0, (j -> 'a' -> 'b' ->> 0)::int + 1, (j -> 'a' -> 'b' -> 1)::float, (j -> 'a' -> 'b' -> 0)::int FROM t WHERE id = 1;
SELECT json_build_object('b', 1, 'aa', ARRAY[1, NULL], 'b', 'x"', 3, true), jsonb_build_object('b', 1, 'aa', ARRAY[1, NULL], 'b', 'x"', 3, true), json_build_array(1, 'a', NULL, 2.5), jsonb_build_array(), json_build_object();
SELECT to_json('a'::text), to_json(1.5), to_json(ARRAY['a', NULL]), to_jsonb(ARRAY[1, 2]), to_json(TIMESTAMP '2024-01-02 03:04:05.5'), to_json(TIMESTAMPTZ '2024-01-02 03:04'), to_json(DATE '2024-01-02'), to_json('NaN'::float), to_json(NULL::int), to_json('\x01'::bytea);
SELECT json_agg(id ORDER BY id DESC), jsonb_agg(j -> 'a' ORDER BY id), json_agg(id) FILTER (WHERE id > 9), jsonb_object_agg(id, j ->> 0) FILTER (WHERE id IN (2, 5)), json_agg(DISTINCT id % 2 ORDER BY id % 2) FROM t;
SELECT id, json_agg(id) OVER (ORDER BY id) FROM t WHERE id < 4 ORDER BY id;
SELECT j ->> 'a' IS NULL, count(*), every(id < 6), bool_and(id > 0), bool_or(id = 1) FROM t GROUP BY j ->> 'a' IS NULL ORDER BY 1;
SELECT jsonb_array_length(j) FROM t;
SELECT j - 'a' FROM t;
SELECT id -> 'a' FROM t;
SELECT j @> 'not json' FROM t;
SELECT json_build_object('a');
SELECT json_build_object(NULL, 1);

-- case arrays
CREATE TABLE t (id INTEGER PRIMARY KEY, a INTEGER[], s TEXT);
INSERT INTO t VALUES (1, '{3,NULL,5,3}', 'a,b,,c'), (2, '{}', ''), (3, NULL, NULL), (4, '{5}', 'é→');
SELECT id, cardinality(a), array_length(a, 1), array_length(a, 2), array_lower(a, 1), array_upper(a, 1), array_to_string(a, '-'), array_to_string(a, '-', '?'), array_position(a, 5), array_position(a, NULL), array_remove(a, 3), array_remove(a, NULL) FROM t ORDER BY id;
SELECT id, a || id, id || a, a || a, a || '{8,9}', array_append(a, NULL), array_prepend(0, a), array_cat(a, NULL), a @> '{5}', a @> '{NULL}', a <@ ARRAY[5, 6], a && ARRAY[3, 4] FROM t ORDER BY id;
SELECT id, string_to_array(s, ','), string_to_array(s, ',', ''), string_to_array(s, NULL), string_to_array(s, ''), 'b' = ANY(string_to_array(s, ',')), string_to_array(s, ',') || s FROM t ORDER BY id;
SELECT cardinality(id) FROM t;
SELECT a || s FROM t;

-- case functions in a view
CREATE TABLE e (id INTEGER PRIMARY KEY, at TIMESTAMPTZ, body JSONB);
CREATE MATERIALIZED VIEW v AS SELECT to_char(at AT TIME ZONE 'America/Chicago', 'YYYY-MM-DD') AS day, extract(isodow FROM at) AS dow, initcap(body ->> 'kind') AS kind, sum((body ->> 'n')::int) AS n, max(md5(body ->> 'kind')) AS h
FROM e WHERE body ? 'kind' GROUP BY 1, 2, 3;
INSERT INTO e VALUES (1, '2024-06-01 03:00Z', '{"kind": "tap", "n": 2}'), (2, '2024-06-01 04:00Z', '{"kind": "TAP", "n": 3}'), (3, '2024-06-01 06:00Z', '{"kind": "tap"}'), (4, NULL, '{}');
SELECT * FROM v ORDER BY 1, 2, 3;
-- reopen
UPDATE e SET body = jsonb_set(body, '{kind}', '"swipe"') WHERE id > 1;
SELECT * FROM v ORDER BY 1, 2, 3;
