-- Where DataFusion, or a plain reading of CSV, would differ from PostgreSQL.

-- case results have PostgreSQL's column names
CREATE TABLE t (id BIGINT PRIMARY KEY, "Odd, ""name""" TEXT);
INSERT INTO t VALUES (1, 'a');
SELECT 1, 1, id, id, ID + 1, id::text, '1'::bigint, CASE WHEN true THEN 1 END, upper('a'), (id), true FROM t;
SELECT *, id, t.id, id::text FROM t;
SELECT a.*, b.id, a.id FROM t a, t b ORDER BY b.id;
SELECT count(*), count(*), sum(id), max(id) + 1, (SELECT min(id) FROM t), EXISTS (SELECT 1 FROM t) FROM t;
SELECT count FROM (SELECT count(*) FROM t) s;
SELECT DATE '2024-01-01', extract(year FROM DATE '2024-01-01'), trim(' a '), coalesce(NULL, 2), position('b' IN 'ab');
SELECT id, id AS "ID" FROM t WHERE id = 2;

-- case csv is quoted as psql quotes it
SELECT '' AS a, NULL AS b, 'x,y' AS c, 'say "hi"' AS d, E'two\nlines' AS e, '\.' AS f, ' pad ' AS g, $$;$$ AS h;
SELECT NULL AS only;

-- case values print and convert alike
SELECT 1e15::float, 1e14::float, 0.00001::float, 100::float, 0.1::float + 0.2::float, '-Infinity'::float, 'nan'::float;
SELECT 2.5::float::bigint, 3.5::float::bigint, (-0.6)::float::bigint, 2::float::text, true::text, ' 12 '::bigint, 'yes'::boolean;
SELECT TIMESTAMP '2024-01-31 13:45:00.120'::text, TIMESTAMP '1969-12-31 23:59:59'::date, DATE '2024-01-31'::timestamp;
SELECT 'n' || 1 || 2.5::float || DATE '2024-01-31' || TIMESTAMP '2024-01-31 01:00';
SELECT '1.5'::bigint;
SELECT DATE '2024-01-31'::bigint;

-- case arithmetic
CREATE TABLE t (a BIGINT, b BIGINT, x FLOAT);
INSERT INTO t VALUES (7, 2, 0.5), (-7, 2, NULL), (7, 0, -1), (NULL, 0, 'NaN'), (-9223372036854775808, -1, 'Infinity');
SELECT a / b, a % b, -a, a * x, 2147483647::bigint + b FROM t WHERE b > 0 ORDER BY 1;
SELECT a % b FROM t WHERE b < 0;
SELECT a FROM t WHERE b > 0 AND a / b > 1;
SELECT a FROM t WHERE b <= 0 OR a / b > 1 ORDER BY 1;
SELECT a, b > 0 AND a / b > 1, b <= 0 OR a / b > 1 FROM t ORDER BY 1, 2, 3;
SELECT CASE WHEN b > 0 THEN a / b END FROM t ORDER BY 1;
SELECT b, min(x), max(x), sum(x), avg(x) FROM t GROUP BY b ORDER BY b;
SELECT sum(DISTINCT b), avg(DISTINCT a::float) FILTER (WHERE b >= 0), count(DISTINCT x) FROM t;
SELECT b + 1, sum(b * 2) FROM t GROUP BY ROLLUP (b + 1) ORDER BY b + 1;
SELECT b, sum(b) OVER (ORDER BY b, a ROWS 1 PRECEDING) FROM t ORDER BY b, a;
SELECT x FROM t WHERE x > 0 ORDER BY x DESC;

-- case dates and times, to the year 9999
CREATE TABLE t (at TIMESTAMP, day DATE);
INSERT INTO t VALUES ('9999-12-31 23:59:59', '9999-12-31'), ('2024-02-29 12:00', '2024-02-29'), ('0001-01-01', '0001-01-01');
SELECT at FROM t WHERE at > '2024-01-01' AND at >= day ORDER BY at;
SELECT at FROM t WHERE at BETWEEN '1000-01-01' AND '3000-01-01' OR at IN ('0001-01-01', '5000-01-01') ORDER BY at;
SELECT day + 1, day - DATE '2024-01-01', at + INTERVAL '1 year 2 hours', date_trunc('month', at) FROM t WHERE day = '2024-02-29';
SELECT count(*) FROM t WHERE at < now() AND day < current_date;

-- case writes
CREATE TABLE t (id BIGINT PRIMARY KEY, s TEXT, x FLOAT, day DATE);
INSERT INTO t (s, id) VALUES (upper('a'), 1), (2, 1 + 1), (DEFAULT, (SELECT 3));
INSERT INTO t SELECT id + 10, s || '!', id, '2024-01-01'::date FROM t;
UPDATE t AS u SET x = u.id * 2, s = NULL WHERE id IN (SELECT id - 10 FROM t) AND s <> 'A';
UPDATE t SET x = (SELECT max(id) FROM t), day = '2025-05-05' WHERE x IS NULL;
DELETE FROM t WHERE EXISTS (SELECT * FROM t o WHERE o.id = t.id - 10 AND o.s = 'A');
SELECT * FROM t ORDER BY id;
SELECT id, s, count(*) FROM t GROUP BY id ORDER BY id LIMIT 2;

-- case USING gives its columns first, with the left side's values
CREATE TABLE orders (x BIGINT, id BIGINT);
CREATE TABLE customers (id BIGINT, n TEXT);
INSERT INTO orders VALUES (9, 1), (10, 2);
INSERT INTO customers VALUES (2, 'b');
SELECT * FROM orders LEFT JOIN customers USING (id) ORDER BY id;
SELECT id, n FROM orders LEFT JOIN customers USING (id) WHERE id < 5 ORDER BY id;
SELECT id, count(n) FROM orders LEFT JOIN customers USING (id) GROUP BY id ORDER BY id;
SELECT c.*, o.* FROM orders o LEFT JOIN customers c USING (id) ORDER BY x;
SELECT * FROM orders NATURAL JOIN customers JOIN (SELECT 'b' AS n, 7 AS x) a USING (n);

-- case a quoted literal takes the type of the values beside it
CREATE TABLE t (x BIGINT, day DATE, at TIMESTAMP, s TEXT);
INSERT INTO t VALUES (9, NULL, NULL, 'a'), (10, '2024-01-31', '2024-02-01 06:00', 'b');
CREATE MATERIALIZED VIEW v AS SELECT max(CASE WHEN x > 0 THEN x ELSE '0' END) FROM t;
SELECT * FROM v;
SELECT coalesce(day, '2000-01-01'), coalesce(at, '9000-01-01'), greatest(x, '2'), nullif(x, '9'), coalesce(s, '1') FROM t ORDER BY x;
SELECT CASE WHEN x > 9 THEN x ELSE s END FROM t;
SELECT coalesce(NULL, x, s) FROM t;
SELECT x FROM t UNION SELECT s FROM t;

-- case intervals and fields
CREATE TABLE t (day DATE, at TIMESTAMP);
INSERT INTO t VALUES ('2024-01-31', '2024-02-01 06:00:01.5');
SELECT day + INTERVAL '1 hour', INTERVAL '1 day' + day, at < day + INTERVAL '31 hours', at - day::timestamp > INTERVAL '1 day' FROM t;
SELECT INTERVAL '1 day' > INTERVAL '25 hours', INTERVAL '1 day' = INTERVAL '24 hours';
SELECT date_part('second', at), date_part('milliseconds', at), date_part('year', day) / 10, extract(dow FROM day), date_part('epoch', at - day::timestamp) FROM t;

-- case ORDER BY means an input column within an expression
CREATE TABLE t (id BIGINT, x BIGINT);
INSERT INTO t VALUES (1, 9), (2, 10), (2, -20);
SELECT -x AS x FROM t ORDER BY x + 0;
SELECT -x AS x FROM t ORDER BY t.id, x;
SELECT id, sum(x) AS x FROM t GROUP BY id HAVING sum(x) <> 0 ORDER BY sum(x);
SELECT DISTINCT ON (id) id, x FROM t ORDER BY id, x;
SELECT row_number() OVER (ORDER BY x) - 2, rank() OVER (ORDER BY id) FROM t ORDER BY 1;

-- case functions
SELECT -2 ^ 2, sqrt(2::float), exp(0::float), ln(1::float), log(100::float), power(2::float, 10), abs(-3), ceil(1.2::float), floor(-1.2::float), gcd(4, 6);
SELECT length('né'), lpad('a', 3, 'xy'), left('abc', -1), substring('abcd' FROM 2 FOR 2), split_part('a,b', ',', 2), replace('aXa', 'a', ''), concat('a', NULL, 1), overlay('abc' PLACING 'x' FROM 2);
SELECT 'abc' LIKE 'a_c', 'ABC' ILIKE 'a%', 'abc' ~ 'b+', regexp_replace('abab', 'b', 'x', 'g'), make_date(2024, 2, 29), exp('Infinity'::float);
SELECT exp(1000::float);
SELECT ln(0::float);
SELECT acos(2);
SELECT abs(-9223372036854775808);

-- case casts in join keys, groups and aggregates keep their own names
CREATE TABLE t (id BIGINT, s TEXT, day DATE, at TIMESTAMP, x FLOAT);
INSERT INTO t VALUES (1, '1', '2024-01-01', '2024-01-01', 1.4), (2, '1', '2024-01-02', '2024-01-02 05:00', 2.4);
SELECT a.id, b.s, a.day, b.at FROM t a JOIN t b ON a.day = b.at AND a.id = b.s::int AND a.at::date = b.at::date;
SELECT sum(x), sum(x::int), sum((id + 1) * 2), sum(id + 1 * 2), count(DISTINCT s::int) FROM t HAVING sum(x::int) > 0 ORDER BY sum(x::int);
SELECT s::int, count(DISTINCT id + 1) FROM t GROUP BY ROLLUP (s::int) ORDER BY 1;
SELECT count(DISTINCT id + 1), max(x * 2) FROM t;
INSERT INTO t (s) VALUES ('(');
SELECT count(*) FROM t WHERE s <> '(' AND '1' ~ s;
SELECT id > 1 AND 4 / (id - 1) > 0, count(*) FROM t GROUP BY ROLLUP (id > 1 AND 4 / (id - 1) > 0) ORDER BY 1, 2;
