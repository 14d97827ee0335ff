CREATE TABLE flights (
    year INT, month INT, day INT, dep_time INT, sched_dep_time INT, dep_delay INT, arr_time INT,
    sched_arr_time INT, arr_delay INT, carrier TEXT NOT NULL, flight INT, tailnum TEXT, origin TEXT,
    dest TEXT, air_time FLOAT, distance INT, hour INT, minute INT, time_hour TIMESTAMP
);
CREATE TABLE airlines (carrier TEXT PRIMARY KEY, name TEXT);
CREATE TABLE planes (
    tailnum TEXT PRIMARY KEY, year INT, type TEXT, manufacturer TEXT, model TEXT, engines INT,
    seats INT, speed INT, engine TEXT
);

CREATE MATERIALIZED VIEW by_airline AS
SELECT name, count(*) AS flights, count(arr_delay) AS arrived, sum(distance) AS miles,
       avg(dep_delay::float) AS mean_delay, min(arr_delay) AS best, max(arr_delay) AS worst
FROM flights JOIN airlines USING (carrier) GROUP BY name;

CREATE MATERIALIZED VIEW by_route_and_month AS
SELECT origin, dest, month, count(*), avg(air_time), sum(arr_delay - dep_delay), max(time_hour), min(tailnum)
FROM flights GROUP BY origin, dest, month;

CREATE MATERIALIZED VIEW by_maker AS
SELECT manufacturer, name, sum(seats * distance) AS seat_miles, max(f.year - p.year) AS oldest
FROM flights f JOIN planes p USING (tailnum) JOIN airlines a ON a.carrier = f.carrier
WHERE dep_time IS NOT NULL GROUP BY manufacturer, name;

CREATE MATERIALIZED VIEW very_late AS
SELECT time_hour::date AS day, carrier || flight AS code, origin, dep_delay / 60 AS hours
FROM flights WHERE dep_delay > 120;

-- import
DELETE FROM flights WHERE dep_time IS NULL OR arr_delay > 600;
UPDATE flights SET dep_delay = dep_delay + 45, carrier = 'UA' WHERE carrier = 'EV' AND month = 7;
UPDATE airlines SET name = 'American Airlines Inc.' WHERE carrier = 'US';
DELETE FROM planes WHERE year < 1990;
