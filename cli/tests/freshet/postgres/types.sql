-- The types beyond the first six. A DECIMAL with no scale drops the zeros at its end, so such results are rounded here.

-- case decimals are exact
CREATE TABLE t (id INTEGER PRIMARY KEY, price DECIMAL(10,2), rate NUMERIC(38,20), qty INTEGER, x FLOAT, n NUMERIC);
INSERT INTO t VALUES (1, 19.99, 0.12345678901234567890, 3, 0.5, 1.5), (2, -0.005, 123456789012345678.5, -2, 2.5, 12345678901234567890.123456789);
INSERT INTO t VALUES (3, '1e2', -1, 7, NULL, 1e-30), (4, NULL, NULL, NULL, 1, NULL), (5, 2.675, 1.1, 0, 2.68, -7);
INSERT INTO t SELECT 6, 0.1 + 0.2, 99999999999999.999999, 1, 1, 100000000000000000000000;
SELECT * FROM t ORDER BY id;
SELECT id, price + qty AS a, price - 0.001 AS b, price * qty AS c, price * 1.10 AS d, -price AS e, price % 7 AS f, abs(price) AS g FROM t ORDER BY id;
SELECT id, price * (1 + 0.08) AS a, qty * 1.5 * price AS b, price * CASE WHEN qty > 2 THEN 0.9 ELSE 1.1 END AS c, price * x AS d, price + '0.125' AS e, price + NULL AS f FROM t ORDER BY id;
SELECT id, round(price / 3, 24) AS a, round(1 / price, 24) AS b, round(rate / 7, 20) AS c, round(price / 0.07, 24) AS d FROM t ORDER BY id;
SELECT id, round(price) AS a, round(price, 1) AS b, round(price, -1) AS c, round(price, 4) AS d, trunc(price, 1) AS e, ceil(price) AS f, floor(price) AS g, round(x::numeric, 1) AS h FROM t ORDER BY id;
SELECT id, price::bigint AS a, price::float AS b, price::text AS c, qty::decimal(5,1) AS d, rate::float AS e, price::decimal(4,1) AS f, 'p' || price AS g, concat(price, '!') AS h FROM t ORDER BY id;
SELECT id, price = 19.99 AS a, price > 19.989999999999999999 AS b, price < rate AS c, price = '19.991' AS d, price IN (2.68, 100) AS e, n BETWEEN -7 AND 1.5 AS f, price = x AS g, price IS DISTINCT FROM 0.3 AS h, qty < price AS i FROM t ORDER BY id;
SELECT id, coalesce(price, 1.25) AS a, greatest(price, 3.33) AS b, nullif(price, 100) AS c, CASE WHEN id > 2 THEN price ELSE 0.75 END + 1 AS d, CASE price WHEN 100 THEN 'hundred' END AS e FROM t ORDER BY id;
SELECT sum(price), min(price), max(rate), round(avg(price), 20) AS a, round(avg(rate), 20) AS b, sum(price * qty) AS c, count(DISTINCT price), sum(DISTINCT price) AS d, min(n) AS e FROM t;
SELECT sum(n), round(avg(n), 9) FROM t WHERE id <> 3;
SELECT id, sum(price) OVER (ORDER BY id ROWS 1 PRECEDING) AS a, rank() OVER (ORDER BY price) AS b, lag(price, 1, 9.25) OVER (ORDER BY id) AS c FROM t ORDER BY id;
SELECT id FROM t ORDER BY n DESC, id;
SELECT price FROM t UNION SELECT 7.25::decimal(20,2) ORDER BY 1;
SELECT a.id, b.id FROM t a JOIN t b ON a.price * 15 = b.n * 3 ORDER BY 1, 2;
SELECT id FROM t WHERE price IN (SELECT qty + 93 FROM t) ORDER BY 1;
SELECT price + qty + 1 AS a FROM t GROUP BY price + qty HAVING sum(price) > 0.3 ORDER BY 1;
SELECT price + 1 + 2 + 3 + 4 + 5 + 6 - 0.5 AS a FROM t ORDER BY 1;
SELECT 0.1234567890123456789 AS a, 9223372036854775808 AS b, -12345678901234567.25 AS c, 1.005::decimal(5,2) AS d, sin(0.000000000000000000) AS e, DECIMAL(4,1) '2.25' AS f;
UPDATE t SET price = price + 0.10, rate = rate * 1.1 WHERE id = 1;
UPDATE t SET price = price / 3, rate = 12345678901234567.89012345678901234567 WHERE id = 3;
UPDATE t SET rate = rate + 0.000001, price = price * 1.005 WHERE id > 4;
-- reopen
SELECT * FROM t ORDER BY id;
INSERT INTO t (id, price) VALUES (9, 100000000);
INSERT INTO t (id, price) VALUES (9, 99999999.995);
INSERT INTO t (id, price) VALUES (9, '1,5');
SELECT price / 0 FROM t;
SELECT price + true FROM t;
SELECT rate::decimal(3,1) FROM t;
SELECT price = id::text FROM t;

-- case keys are never rounded to find a row
CREATE TABLE k (d DECIMAL(5,2) PRIMARY KEY, n INTEGER);
INSERT INTO k VALUES (1.01, 1), (2, 2);
INSERT INTO k VALUES (2.001, 3);
SELECT n FROM k WHERE d = '1.005';
SELECT n FROM k WHERE d = 1.005;
SELECT n FROM k WHERE d = 1.010;
SELECT n FROM k WHERE d = 2;
SELECT n FROM k WHERE d = '2000000';
CREATE TABLE i (v INTERVAL PRIMARY KEY, n INTEGER);
INSERT INTO i VALUES ('1 day', 1);
INSERT INTO i VALUES ('24 hours', 2);
SELECT * FROM i WHERE v = '1440 minutes';

-- case times and intervals
CREATE TABLE t (id INTEGER PRIMARY KEY, ts TIMESTAMP, tz TIMESTAMPTZ, d DATE, t TIME, v INTERVAL);
INSERT INTO t VALUES (1, '2024-01-31 10:00', '2024-01-31 10:00+05:30', '2024-02-29', '23:30', '1 month'),
  (2, '1969-12-31 23:59:59.5', '2024-06-01T00:00:00-0800', '2000-01-01', '00:00:00.000001', '30 days'),
  (3, '2400-03-31', '0001-01-02', '2024-03-31', '24:00', INTERVAL '-1 year 2 days -03:04:05.6'),
  (4, NULL, NULL, NULL, NULL, NULL), (5, '2024-01-31 10:00', '2024-01-31 10:00Z', '2024-01-31', '12:00', '25 hours');
INSERT INTO t (id, v) VALUES (6, '1 day'), (7, '1.5 years 1.5 mons 1.5 weeks 1.25 hours'), (8, 'P1Y2M3DT4H5M6.5S'), (9, '@ 3 d 2 h ago'), (10, '1-2 3 4:05'), (11, '90'), (12, '-1 day +1:00');
SELECT * FROM t ORDER BY id;
SELECT id, ts + v AS a, tz - v AS b, d + v AS c, t + v AS d, v + t AS e, d + t AS f, ts + '1 day' AS g, t - v AS h FROM t WHERE id < 6 ORDER BY id;
SELECT id, ts - tz AS a, ts - d AS b, d - ts AS c, t - TIME '01:00' AS d, ts - '2024-01-01' AS e, d - DATE '2024-01-01' AS f, d + 1 - ts AS g FROM t WHERE id < 6 ORDER BY id;
SELECT id, -v AS a, v * 3 AS b, 0.3 * v AS c, v / 7 AS d, v + v AS e, v - '1 mon' AS f, v * 1.50::decimal(3,2) AS g FROM t ORDER BY id;
SELECT id, v = '1 mon' AS a, v > INTERVAL '1' DAY AS b, v IN ('24 hours', '90 s') AS c, v BETWEEN '1 day' AND '720 hours' AS d, greatest(v, '26 h') AS e, nullif(v, '24 h') AS f, CASE v WHEN '24:00' THEN 1 END AS g FROM t ORDER BY id;
SELECT id, tz = ts AS a, tz > d AS b, tz < '2024-01-31 12:00+03' AS c, t < '12:00:01' AS d, coalesce(tz, ts, '2000-01-01') AS e FROM t WHERE id < 6 ORDER BY id;
SELECT id, tz::timestamp AS a, ts::timestamptz AS b, tz::date AS c, tz::time AS d, t::interval AS e, v::time AS f, v::text AS g, tz::text AS h, date_trunc('day', tz + INTERVAL '2000 years' * (id / 3 % 2) * (3 / id)) AS i FROM t WHERE id < 6 ORDER BY id;
SELECT id, date_part('epoch', v) AS a, date_part('year', v) AS b, date_part('day', v) AS c, date_part('hour', v) AS d, date_part('second', v) AS e, date_part('hour', tz) AS f, date_part('minute', t) AS g FROM t ORDER BY id;
SELECT date_bin('15 minutes', tz + INTERVAL '20 min', '2001-01-01') AS a, date_bin(INTERVAL '1 day', ts, TIMESTAMP '2001-01-01') AS b FROM t WHERE id = 1;
SELECT id FROM t ORDER BY v DESC, id;
SELECT id FROM t ORDER BY ts - tz, id LIMIT 3;
SELECT count(*), sum(id) FROM t GROUP BY v ORDER BY 2, 1;
SELECT count(*) FROM (SELECT DISTINCT v FROM t) s;
SELECT count(DISTINCT v), min(v), max(v), sum(v), avg(v), min(t) AS a, max(tz) AS b FROM t;
SELECT a.id, b.id FROM t a JOIN t b ON a.v = b.v AND a.id < b.id ORDER BY 1;
SELECT id FROM t WHERE v IN (SELECT INTERVAL '720 hours') ORDER BY 1;
SELECT id FROM t WHERE v > ALL (SELECT INTERVAL '31 days') ORDER BY 1;
SELECT count(*) FROM (SELECT v FROM t INTERSECT SELECT INTERVAL '24 hours') s;
SELECT id, rank() OVER (ORDER BY v) AS a, count(*) OVER (PARTITION BY v) AS b, rank() OVER (ORDER BY t) AS c, count(*) OVER (ORDER BY tz RANGE INTERVAL '1 day' PRECEDING) AS d FROM t WHERE id <> 3 ORDER BY id;
SELECT -INTERVAL '1 day 2 hours' AS a, INTERVAL '2' HOUR AS b, INTERVAL '1.5' SECOND AS c, INTERVAL '0' AS d, '1 day'::interval AS e, INTERVAL '100000 hours' AS f;
UPDATE t SET ts = ts + INTERVAL '1 month', v = v * 2, tz = tz - v WHERE id = 1;
-- reopen
SELECT * FROM t WHERE id = 1;
SELECT '1 fortnight'::interval;
SELECT '1 day 2 days'::interval;
SELECT '25:00'::time;
SELECT v / 0 FROM t;
SELECT ts + ts FROM t;
SELECT v = 1 FROM t;
SELECT INTERVAL '2000000000 months' * 2;

-- case identifiers, bytes and documents
CREATE TABLE t (id UUID PRIMARY KEY, b BYTEA, j JSONB);
INSERT INTO t VALUES ('A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11', '\xDE00ad', '{"a": 1.0, "b": [null, "é"]}'),
  ('{00000000-00000000-0000-0000-00000001}', 'a\\b\001', '{"a": 1.00, "b": [null, "é"]}'), ('ffffffffffffffffffffffffffffffff', '', 'null');
INSERT INTO t VALUES (UUID '00000000-0000-0000-0000-000000000002', NULL, NULL);
-- reopen
SELECT * FROM t ORDER BY id;
SELECT b FROM t WHERE id = 'a0eebc999c0b4ef8bb6d6bb9bd380a11';
SELECT id::text AS a, b::text AS b, j::text AS c, length(b) AS d, b || '\x01' AS e, b < '\x62' AS f, id > '00000000-0000-0000-0000-000000000001' AS g, j = '{"b":[null,"\u00e9"],"a":1}' AS h, 'id ' || id AS i FROM t ORDER BY id;
SELECT id, rank() OVER (ORDER BY id) AS a, rank() OVER (ORDER BY b) AS b, coalesce(j, '{}') AS c, coalesce(b, 'none') AS d FROM t WHERE id NOT IN ('ffffffffffffffffffffffffffffffff', '00000000000000000000000000000003') ORDER BY t.b;
SELECT count(*) FROM t GROUP BY j ORDER BY 1;
SELECT count(DISTINCT j), count(DISTINCT id) AS b, upper(string_agg(id::text, ';' ORDER BY id)) AS c FROM t;
SELECT '{"a":  1, "a": [ ]}'::json AS a;
INSERT INTO t (id) VALUES ('a0eebc99');
UPDATE t SET j = '{"a": }';
UPDATE t SET b = '\x1';
SELECT lower(j) FROM t;
SELECT j LIKE '%a%' FROM t;
SELECT id = b FROM t;
SELECT id + 1 FROM t;

-- case arrays
CREATE TABLE t (id INTEGER PRIMARY KEY, a BIGINT[], s TEXT[], d DECIMAL(5,2)[], b BOOLEAN[], v INTERVAL[]);
INSERT INTO t VALUES (1, ARRAY[1, 2, NULL], ARRAY['a b', '', 'NULL', NULL, 'q"\'], ARRAY[1.005, 2], ARRAY[true, false], '{1 day}'),
  (2, '{1, 2, 3}', '{ plain , "x,y", \"z }', '{}', '{t,NULL}', ARRAY[INTERVAL '24 hours']), (3, '{}', ARRAY[]::text[], NULL, NULL, NULL), (4, NULL, NULL, '{3}', NULL, NULL);
INSERT INTO t (id, a) VALUES (5, '{1,2}'), (6, '{NULL}'), (7, '{1,2,NULL}'), (8, '{-5,100}');
-- reopen
SELECT * FROM t ORDER BY id;
SELECT id, a[1] AS a, a[id] AS b, a[0] AS c, a[-1] AS d, s[2] AS e, d[1] * 2 AS f, (ARRAY[id, 7])[2] AS g, a[NULL] AS h, t.a[2] AS i FROM t ORDER BY id;
SELECT id FROM t ORDER BY a, id;
SELECT id FROM t ORDER BY a DESC, id;
SELECT id, a = '{1,2,NULL}' AS a, a < ARRAY[1, 2, 4]::bigint[] AS b, 2 = ANY(a) AS c, 3 <> ALL(a) AS d, id = ANY('{2,4}') AS e, d = '{1.01,2}' AS f, d = '{3.001}' AS g, v = '{1440 min}' AS h FROM t ORDER BY id;
SELECT a, count(*) FROM t GROUP BY a ORDER BY a;
SELECT DISTINCT a FROM t ORDER BY a;
SELECT min(a), max(a), count(DISTINCT v), array_agg(id ORDER BY a, id) FROM t;
SELECT id, a::text[] AS a, a::float[] AS b, a::text AS c, coalesce(a, '{0}') AS d, CASE WHEN id < 3 THEN d ELSE '{1}'::decimal(5,2)[] END AS e, ARRAY[DATE '2024-01-31', '2024-02-01'] AS f FROM t ORDER BY id;
SELECT x.id, y.id FROM t x JOIN t y ON x.a = y.a AND x.id < y.id ORDER BY 1;
SELECT a FROM t WHERE id < 3 UNION SELECT a FROM t WHERE id = 7 ORDER BY 1;
SELECT id, b[1] = 't' AS a, b[2] IN ('no', 'off') AS b FROM t ORDER BY id;
SELECT '{1,,2}'::int[];
SELECT '{a}'::int[];
SELECT ARRAY[1, true];
SELECT id[1] FROM t;

-- case views keep exact totals
CREATE TABLE t (id INTEGER PRIMARY KEY, k UUID, price DECIMAL(12,2), n NUMERIC, v INTERVAL, tags TEXT[], at TIMESTAMPTZ);
CREATE MATERIALIZED VIEW totals AS SELECT k, sum(price) AS total, round(avg(price), 16) AS mean, min(price) AS least, sum(price * 1.08) AS taxed, round(sum(n), 3) AS n, sum(v) AS spent, avg(v) AS usual, max(v) AS longest, min(tags) AS tags, max(at + v) AS until FROM t GROUP BY k;
CREATE MATERIALIZED VIEW by_tags AS SELECT tags, count(*) FROM t GROUP BY tags;
CREATE MATERIALIZED VIEW by_length AS SELECT count(*), sum(id) FROM t GROUP BY v;
CREATE MATERIALIZED VIEW alike AS SELECT a.id AS a, b.id AS b, a.v, b.price FROM t a JOIN t b ON a.v = b.v WHERE a.id < b.id;
INSERT INTO t VALUES (1, '00000000000000000000000000000001', 0.10, 1e30, '1 day', '{a}', '2024-01-01'), (2, '00000000000000000000000000000001', 0.20, 0.001, '24 hours', '{a,NULL}', '2024-01-02');
INSERT INTO t VALUES (3, '00000000000000000000000000000001', 9999999999.99, -5, '25 hours', '{a}', NULL), (4, NULL, NULL, NULL, NULL, NULL, NULL);
SELECT * FROM totals ORDER BY 1;
SELECT * FROM alike ORDER BY 1;
-- reopen
DELETE FROM t WHERE id = 3;
UPDATE t SET price = price + 0.01, v = '1440 minutes', n = 0.25 WHERE id = 4;
SELECT k, total, mean, least, taxed, n, spent, usual, tags, until FROM totals ORDER BY 1;
SELECT * FROM by_tags ORDER BY 1;
SELECT * FROM by_length ORDER BY 1;
SELECT * FROM alike ORDER BY 1, 2;
