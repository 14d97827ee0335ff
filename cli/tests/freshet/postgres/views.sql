-- Kinds of fault that view engines are prone to, each reduced to a small script.

-- case a refused statement leaves nothing behind
CREATE TABLE seat (id BIGINT PRIMARY KEY, zone TEXT);
CREATE MATERIALIZED VIEW v AS SELECT zone, count(*) AS n FROM seat GROUP BY zone;
INSERT INTO seat VALUES (1, 'a');
INSERT INTO seat VALUES (2, 'b'), (1, 'c');
INSERT INTO seat VALUES (3, 'd');
SELECT * FROM v ORDER BY 1;

-- case a transaction reads its own writes in a view, and rollback removes them
CREATE TABLE ticket (id BIGINT PRIMARY KEY, state TEXT);
CREATE MATERIALIZED VIEW v AS SELECT state, count(*) AS n FROM ticket GROUP BY state;
BEGIN;
INSERT INTO ticket VALUES (1, 'new');
UPDATE ticket SET state = 'open';
SELECT * FROM v ORDER BY 1;
COMMIT;
BEGIN;
DELETE FROM ticket;
SELECT * FROM v ORDER BY 1;
ROLLBACK;
SELECT * FROM v ORDER BY 1;

-- case an emptied group comes back
CREATE TABLE guest (id BIGINT PRIMARY KEY, room TEXT);
CREATE MATERIALIZED VIEW v AS SELECT room, count(*) AS n FROM guest GROUP BY room;
INSERT INTO guest VALUES (1, 'r'), (2, 'r');
DELETE FROM guest WHERE id = 1;
DELETE FROM guest WHERE id = 2;
SELECT * FROM v ORDER BY 1;
INSERT INTO guest VALUES (3, 'r');
SELECT * FROM v ORDER BY 1;

-- case an aggregate without GROUP BY always has one row
CREATE TABLE tip (amount BIGINT);
CREATE MATERIALIZED VIEW v AS SELECT count(*) AS n, sum(amount) AS s, max(amount) AS m FROM tip;
SELECT * FROM v ORDER BY 1;
INSERT INTO tip VALUES (3);
DELETE FROM tip;
SELECT * FROM v ORDER BY 1;

-- case a float sum keeps no trace of a deleted value
CREATE TABLE probe (id BIGINT PRIMARY KEY, x DOUBLE PRECISION);
CREATE MATERIALIZED VIEW v AS SELECT sum(x) AS s FROM probe;
INSERT INTO probe VALUES (1, 2.5), (2, 3e37);
SELECT * FROM v ORDER BY 1;
DELETE FROM probe WHERE id = 2;
SELECT * FROM v ORDER BY 1;
INSERT INTO probe VALUES (3, 'NaN');
SELECT * FROM v ORDER BY 1;
DELETE FROM probe WHERE id = 3;
SELECT * FROM v ORDER BY 1;

-- case a view fails only while the offending row exists
CREATE TABLE ratio (id BIGINT PRIMARY KEY, a BIGINT, b BIGINT);
CREATE MATERIALIZED VIEW v AS SELECT id, a / b AS r FROM ratio;
INSERT INTO ratio VALUES (1, 6, 0), (2, 6, 3);
SELECT * FROM ratio;
SELECT * FROM v ORDER BY 1;
-- reopen
SELECT * FROM v ORDER BY 1;
DELETE FROM ratio WHERE id = 1;
SELECT * FROM v ORDER BY 1;

-- case deleting the extreme uncovers the next, in a group of any size
CREATE TABLE digit (d BIGINT);
CREATE TABLE reading (n BIGINT, label TEXT, day DATE);
CREATE MATERIALIZED VIEW v AS SELECT min(n), max(n), min(label) AS first, max(day) AS last FROM reading;
INSERT INTO digit VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9);
INSERT INTO reading SELECT a.d * 100 + b.d * 10 + c.d - 500, 'reading number ' || b.d || c.d, DATE '2024-01-01' + a.d::int FROM digit a, digit b, digit c;
SELECT * FROM v;
-- reopen
DELETE FROM reading WHERE n < -490 OR n > 350 OR label LIKE '%00';
SELECT * FROM v;

-- case both sides of a join change in one commit
CREATE TABLE person (id BIGINT PRIMARY KEY, boss BIGINT, pay BIGINT);
CREATE MATERIALIZED VIEW v AS SELECT p.id, b.id AS boss, b.pay - p.pay AS gap FROM person p JOIN person b ON p.boss = b.id;
CREATE MATERIALIZED VIEW w AS SELECT count(*) FROM person p JOIN person b ON p.boss IS NOT DISTINCT FROM b.boss;
INSERT INTO person VALUES (1, NULL, 90), (2, 1, 50), (3, 2, 40), (4, 4, 10), (5, NULL, 0);
SELECT * FROM v ORDER BY 1;
SELECT * FROM w;
UPDATE person SET id = id + 10, boss = boss + 10, pay = pay * 2;
SELECT * FROM v ORDER BY 1;

-- case state keeps values of types narrower than ours
CREATE TABLE visit (id BIGINT PRIMARY KEY, at TIMESTAMP, page TEXT);
CREATE MATERIALIZED VIEW v AS
SELECT extract(hour FROM at) + 1 AS h, date_trunc('day', at) AS day, max(length(page)) * 2 AS l, min(substr(page, 2)) AS p, NULL AS nothing
FROM visit GROUP BY extract(hour FROM at), 2 HAVING max(length(page)) > 1;
CREATE MATERIALIZED VIEW w AS SELECT id, page, count(DISTINCT at) FROM visit GROUP BY id;
INSERT INTO visit VALUES (1, '2024-03-01 10:30', 'home'), (2, '2024-03-01 10:40', 'a'), (3, '2024-03-02 11:00', 'b');
-- reopen
UPDATE visit SET page = 'basket' WHERE id = 3;
SELECT * FROM v ORDER BY 1;
SELECT * FROM w ORDER BY 1;

-- case an upsert that changes nothing keeps the row
CREATE TABLE lamp (id BIGINT PRIMARY KEY, state TEXT);
CREATE MATERIALIZED VIEW v AS SELECT id, state FROM lamp WHERE state = 'on';
INSERT INTO lamp VALUES (7, 'on');
INSERT INTO lamp VALUES (7, 'on') ON CONFLICT (id) DO UPDATE SET state = excluded.state;
SELECT * FROM v ORDER BY 1;

-- case a view on a view keeps moving after a restart
CREATE TABLE hive (id BIGINT PRIMARY KEY, bees BIGINT);
INSERT INTO hive VALUES (1, 40);
CREATE MATERIALIZED VIEW a AS SELECT id, bees FROM hive;
CREATE MATERIALIZED VIEW b AS SELECT sum(bees) AS total FROM a;
INSERT INTO hive VALUES (2, 70);
-- reopen
INSERT INTO hive VALUES (3, 5);
SELECT * FROM b;

-- case a deleted row is no match in an outer join
CREATE TABLE nut (k BIGINT);
CREATE TABLE bolt (k BIGINT);
CREATE MATERIALIZED VIEW v AS SELECT nut.k AS n, bolt.k AS b FROM nut FULL JOIN bolt ON nut.k = bolt.k;
INSERT INTO bolt VALUES (4);
SELECT * FROM v ORDER BY 1, 2;
DELETE FROM bolt;
INSERT INTO nut VALUES (4), (NULL);
SELECT * FROM v ORDER BY 1, 2;

-- case a key match that fails the rest of ON is padded with NULL
CREATE TABLE offer (item BIGINT, amount BIGINT);
CREATE TABLE minimum (item BIGINT PRIMARY KEY, amount BIGINT);
CREATE MATERIALIZED VIEW v AS SELECT o.item, m.amount FROM offer o LEFT JOIN minimum m ON o.item = m.item AND o.amount > m.amount;
INSERT INTO minimum VALUES (1, 50);
INSERT INTO offer VALUES (1, 20);
SELECT * FROM v ORDER BY 1;
UPDATE minimum SET amount = 10;
SELECT * FROM v ORDER BY 1;

-- case EXISTS keeps duplicate outer rows
CREATE TABLE scan (code BIGINT);
CREATE TABLE stock (code BIGINT);
CREATE MATERIALIZED VIEW v AS SELECT code FROM scan s WHERE EXISTS (SELECT 1 FROM stock k WHERE k.code = s.code);
INSERT INTO scan VALUES (6), (6);
INSERT INTO stock VALUES (6), (6), (6);
SELECT * FROM v ORDER BY 1;

-- case NOT IN is unknown while the subquery holds a NULL
CREATE TABLE member (id BIGINT);
CREATE TABLE ban (id BIGINT);
CREATE MATERIALIZED VIEW v AS SELECT id FROM member WHERE id NOT IN (SELECT id FROM ban);
INSERT INTO member VALUES (1), (2);
INSERT INTO ban VALUES (2);
SELECT * FROM v ORDER BY 1;
INSERT INTO ban VALUES (NULL);
SELECT * FROM v ORDER BY 1;
DELETE FROM ban WHERE id IS NULL;
SELECT * FROM v ORDER BY 1;

-- case a row deleted outside the top N never returns
CREATE TABLE score (who TEXT PRIMARY KEY, points BIGINT);
CREATE MATERIALIZED VIEW v AS SELECT who, points FROM score ORDER BY points DESC LIMIT 1;
INSERT INTO score VALUES ('a', 5);
INSERT INTO score VALUES ('b', 9);
DELETE FROM score WHERE who = 'a';
INSERT INTO score VALUES ('c', 2);
DELETE FROM score WHERE who = 'b';
SELECT * FROM v ORDER BY 1;
