#!/usr/bin/env bash
# Records docs/watch.svg. It needs `freshet` and `termtosvg` on the PATH.
set -euo pipefail
checkout=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
cd "$(mktemp -d)"

gunzip -c "$checkout/examples/data/flights.csv.gz" >all.csv
head -n 41 all.csv >flights.csv
freshet import db airlines "$checkout/examples/data/airlines.csv"
freshet import db flights all.csv
freshet sql db -c "TRUNCATE flights; CREATE MATERIALIZED VIEW delays AS
    SELECT name AS airline, count(*) AS flights, round(avg(dep_delay), 1) AS mean_delay, max(dep_delay) AS worst
    FROM flights JOIN airlines USING (carrier) WHERE origin = 'JFK' GROUP BY name"
exec 3< <(freshet serve db --listen 127.0.0.1:0)
started=($!)
trap 'kill "${started[@]}"; wait; rm -rf "$PWD"' EXIT
read -r _ _ url <&3
exec 4< <(freshet import "$url" flights flights.csv --follow)
started+=($!)
read -r <&4

for from in $(seq 42 25 640); do
    sleep 0.7
    sed -n "$from,$((from + 24))p" all.csv >>flights.csv
done &
termtosvg "$checkout/docs/watch.svg" -g 68x15 -t window_frame -m 100 \
    -c "timeout --foreground 17 freshet watch $url delays --order-by 'flights DESC' --every 0.7"
