package freshet_test

import (
	"crypto/md5"
	"database/sql"
	"encoding/json"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"freshet"
)

var (
	moment = time.Date(1969, 7, 20, 20, 17, 40, 123456000, time.UTC)
	berlin = time.Date(2024, 3, 1, 0, 0, 0, 0, time.FixedZone("CET", 3600))
	march  = time.Date(2024, 3, 1, 0, 0, 0, 0, time.UTC)
	packed = []byte{0, 0, 0x80, 0x3f, 0, 0, 0, 0x40}
)

func TestEveryTypeComesBack(t *testing.T) {
	const id = "a0000000-0000-0000-0000-000000000001"
	type name string
	db := open(t, "")
	for i, c := range []struct {
		sqlType     string
		given, want any
	}{
		{"INTEGER", math.MinInt64, int64(math.MinInt64)},
		{"INTEGER", sql.NullInt32{Int32: 4, Valid: true}, int64(4)},
		{"FLOAT", float32(1.5), 1.5},
		{"BOOLEAN", true, true},
		{"TEXT", name("naïve"), "naïve"},
		{"TEXT", new(string), ""},
		{"TEXT", []byte(`{"é": 1}`), `{"é": 1}`},
		{"TEXT[]", [][]byte{[]byte("a"), nil}, []any{"a", nil}},
		{"BYTES[]", [][]byte{packed}, []any{packed}},
		{"BYTES", packed, packed},
		{"BYTES", []byte{}, []byte{}},
		{"DECIMAL(8,2)", freshet.Decimal("-0.05"), "-0.05"},
		{"DECIMAL(8,0)", "100", "100"},
		{"DECIMAL", freshet.Decimal("-1234567890123456789012345678.9"), "-1234567890123456789012345678.9"},
		{"DECIMAL", uint64(math.MaxUint64), "18446744073709551615"},
		{"DECIMAL", 0, "0"},
		{"UUID", [16]byte{0: 0xa0, 15: 1}, id},
		{"JSON", `{"a": 1}`, `{"a": 1}`},
		{"JSON", json.RawMessage(`[1]`), `[1]`},
		{"JSON", []byte(`[12]`), `[12]`},
		{"DATE", moment, time.Date(1969, 7, 20, 0, 0, 0, 0, time.UTC)},
		{"DATE", berlin, march},
		{"DATE", time.Date(2024, 3, 1, 23, 59, 59, 5000, time.FixedZone("", -18010)), march},
		{"DATE[]", []time.Time{berlin}, []any{march}},
		{"TIMESTAMP", berlin, berlin.UTC()},
		{"TIME", "13:45:00.5", "13:45:00.5"},
		{"TIMESTAMP", moment, moment},
		{"TIMESTAMPTZ", moment.In(time.FixedZone("", 7200)), moment},
		{"INTERVAL", freshet.Interval{Months: 14, Days: -3, Micros: 5}, freshet.Interval{Months: 14, Days: -3, Micros: 5}},
		{"INTERVAL", time.Second, freshet.Interval{Micros: 1e6}},
		{"VECTOR(2)", []float32{1, 2}, freshet.Vector{1, 2}},
		{"VECTOR(2)", packed, freshet.Vector{1, 2}},
		{"GEOMETRY", "POINT(0 0)", append([]byte{1, 1}, make([]byte, 19)...)},
		{"INTEGER[]", []*int{nil, new(int)}, []any{nil, int64(0)}},
		{"INTEGER[]", []int{}, []any{}},
		{"TEXT[]", []string{"", "a,b"}, []any{"", "a,b"}},
		{"DECIMAL(4,1)[]", []freshet.Decimal{"1.5", "20"}, []any{"1.5", "20.0"}},
	} {
		t.Run(c.sqlType, func(t *testing.T) {
			must(db.Exec(ctx, fmt.Sprintf("CREATE TABLE t%d (n INTEGER, v %s)", i, c.sqlType)))
			must(db.Exec(ctx, fmt.Sprintf("INSERT INTO t%d VALUES (1, $1), (2, $2), (3, $1)", i), c.given, nil))
			must(db.Exec(ctx, fmt.Sprintf("UPDATE t%d SET v = :v WHERE n = :n", i), sql.Named("n", 1), sql.Named("v", c.given)))
			equal(t, one[any](db, fmt.Sprintf("SELECT v FROM t%d WHERE n = 1", i)), c.want)
			// OFFSET has the arrays begin in the middle of their buffers.
			rows := must(db.Query(ctx, fmt.Sprintf("SELECT v FROM t%d ORDER BY n OFFSET 1", i)))
			equal(t, must(rows.FetchAll()), [][]any{{nil}, {c.want}})
		})
	}
}

func TestBadArgumentsAreRefused(t *testing.T) {
	db := open(t, "CREATE TABLE t (v VECTOR(2))")
	circle := []any{nil}
	circle[0] = circle
	for _, arg := range []any{struct{}{}, "\xff", circle, []any{1, "a"}, [][]int{{1}}, time.Unix(1<<60, 0), sql.Named("a\x00", 1)} {
		fails(t, errOf(db.Exec(ctx, "SELECT $1", arg)), "22023")
	}
	fails(t, errOf(db.Exec(ctx, "SELECT $1", json.RawMessage("{"))), "22P02")
	for _, arg := range []any{[]float32{1}, []float32{}, []float32{1, float32(math.NaN())}, packed[:7]} {
		equal(t, errOf(db.Exec(ctx, "INSERT INTO t VALUES ($1)", arg)) != nil, true)
	}
}

func TestBytesFollowAChangeOfType(t *testing.T) {
	db := open(t, "CREATE TABLE t (v BYTES)")
	must(db.Exec(ctx, "INSERT INTO t VALUES ($1)", packed))
	must(db.Exec(ctx, "DROP TABLE t; CREATE TABLE t (v VECTOR(2))"))
	must(db.Exec(ctx, "INSERT INTO t VALUES ($1)", packed))
	equal(t, one[float64](db, "SELECT vec_distance_l2(v, $1) FROM t", make([]byte, 8)) > 2.2, true)
}

func TestBytesFollowAChangeThatIsMadeAnyWay(t *testing.T) {
	db, other := must(freshet.Open("memory://changed")), must(freshet.Open("memory://changed"))
	defer db.Close()
	defer other.Close()
	const insert = "INSERT INTO T VALUES ($1) RETURNING v"
	must(db.Exec(ctx, "CREATE TABLE t (v BYTES)"))
	equal(t, one[any](db, insert, []byte("a")), []byte("a"))
	tx := must(db.Begin(ctx, nil))
	must(tx.Exec(ctx, "DROP TABLE t; CREATE TABLE t (v TEXT)"))
	equal(t, one[any](tx, insert, []byte("a")), "a")
	is(t, tx.Rollback(), nil)
	equal(t, one[any](db, insert, []byte(`\x00`)), []byte(`\x00`))
	must(other.Exec(ctx, "DROP TABLE t; CREATE TABLE t (v TEXT)"))
	equal(t, one[any](db, insert, []byte("a")), "a")
}

func TestBytesAreTextOnlyWhereThatIsWanted(t *testing.T) {
	db, word := open(t, "CREATE TABLE t (name TEXT, size INTEGER, data BYTES)"), []byte("é")
	must(db.Exec(ctx, "/* A. */ INSERT INTO t VALUES ($1, length($2), $3)", word, word, packed))
	equal(t, one[int](db, "SELECT size FROM t WHERE name = $1 AND data = $2", word, packed), 2)
	equal(t, one[string](db, "SELECT upper($1)", word), "É")
	equal(t, one[any](db, "SELECT $1", packed), packed)
	equal(t, one[int](db, "SELECT length($1) FROM t WHERE name = $2 LIMIT $3", packed, word, 1), 8)
	equal(t, one[any](db, "UPDATE t SET data = $1::bytes || $2 RETURNING data", packed[:3], packed[3:]), packed)
	equal(t, one[string](db, "SELECT md5($1)", packed), fmt.Sprintf("%x", md5.Sum(packed)))
	equal(t, one[string](db, "UPDATE t SET name = md5($1::bytes) RETURNING name", packed), fmt.Sprintf("%x", md5.Sum(packed)))
	equal(t, one[any](db, "UPDATE t SET data = coalesce($1, data) RETURNING data", packed), packed)
	for _, unclear := range []string{"coalesce($1, $2)", "$1 || $2", "CASE WHEN size = 2 THEN $1 ELSE $2 END"} {
		fails(t, errOf(db.Exec(ctx, "UPDATE t SET data = "+unclear, word, word)), "42P18")
	}
	must(db.Exec(ctx, "CREATE TABLE keyed (id TEXT PRIMARY KEY, note TEXT NOT NULL, data BYTES); CREATE TABLE plain (note TEXT)"))
	for _, want := range []string{"a", "é"} {
		const upsert = "INSERT INTO keyed (id, note) VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET note = $3 RETURNING note"
		equal(t, one[any](db, upsert, word, []byte("a"), word), want)
	}
	equal(t, one[any](db, "INSERT INTO plain SELECT coalesce($1, $2) RETURNING note", word, word), "é")
	equal(t, one[any](db, "UPDATE t SET name = coalesce($1, name) RETURNING name", word), "é")
	must(db.Exec(ctx, "-- B.\nCREATE TABLE made AS SELECT $1 AS v", packed))
	equal(t, one[any](db, "SELECT v FROM made"), packed)
	fails(t, errOf(db.Exec(ctx, "UPDATE t SET name = $1", packed)), "22021")

	s := must(db.SubscribeQuery(ctx, "SELECT size FROM t WHERE name = :name", sql.Named("name", word)))
	defer s.Close()
	expect(t, s, "snapshot [] [2]")

	many := slices.Repeat([]any{word}, 200)
	must(db.Exec(ctx, "INSERT INTO t (name) VALUES (?)"+strings.Repeat(", (?)", 199), many...))
	equal(t, one[int](db, "SELECT count(*) FROM t WHERE name = 'é'"), 201)
	fails(t, errOf(db.Exec(ctx, "INSERT INTO t (name, size) VALUES (?, length(?))"+strings.Repeat(", (?, length(?))", 99), many...)), "54000")
}

func TestATimeHasItsOwnDate(t *testing.T) {
	db := open(t, "CREATE TABLE t (day DATE PRIMARY KEY, at TIMESTAMPTZ)")
	must(db.Exec(ctx, "INSERT INTO t VALUES ($1, $1)", berlin))
	equal(t, one[time.Time](db, "SELECT at FROM t WHERE day = $1", berlin.Add(time.Hour)), berlin.UTC())
	equal(t, one[time.Time](db, "SELECT $1::date", berlin), march)
}

func TestScanConverts(t *testing.T) {
	db := open(t, "")
	seven := 7
	for _, c := range []struct {
		expression string
		want       any
	}{
		{"42", "42"},
		{"42", int32(42)},
		{"42", 42.0},
		{"1", true},
		{"'42'", uint8(42)},
		{"3e6::float", int64(3000000)},
		{"1.5::float", float32(1.5)},
		{"12::decimal(5,2)", 12},
		{"12.5::decimal(5,2)", freshet.Decimal("12.50")},
		{"'a0000000-0000-0000-0000-000000000001'::uuid", [16]byte{0: 0xa0, 15: 1}},
		{"7", &seven},
		{"NULL::integer", (*int)(nil)},
		{"NULL::bytes", []byte(nil)},
		{"NULL::timestamp", sql.NullTime{}},
		{"'a'", sql.NullString{String: "a", Valid: true}},
		{"'[1]'::json", json.RawMessage("[1]")},
		{"'[1,2]'::vector(2)", []float32{1, 2}},
		{"'[1,2]'::vector(2)", []float64{1, 2}},
		{"'[1,2]'::vector(2)", packed},
		{"'[1,2]'::vector(2)", "[1,2]"},
		{"ARRAY[7, NULL]", []*int{&seven, nil}},
		{"INTERVAL '1 day'", "1 day"},
	} {
		dest := reflect.New(reflect.TypeOf(c.want))
		is(t, db.QueryRow(ctx, "SELECT "+c.expression).Scan(dest.Interface()), nil)
		equal(t, dest.Elem().Interface(), c.want)
	}
	for expression, dest := range map[string]any{
		"300": new(int8), "-1": new(uint), "1.5::float": new(int), "'x'": new(float64), "NULL::text": new(string),
		"1": 1, "2": (*int64)(nil), "3": nil, "4": new(time.Time), "'a0'": new([16]byte), "1, 2": new(int), "ARRAY[NULL::integer]": new([]int),
	} {
		if db.QueryRow(ctx, "SELECT "+expression).Scan(dest) == nil {
			t.Errorf("%s was scanned into a %T", expression, dest)
		}
	}
}

func TestIntervalsAreWrittenAsInSQL(t *testing.T) {
	db := open(t, "")
	for _, text := range []string{"00:00:00", "1 year 2 mons 3 days 04:05:06.5", "-1 years -1 mons +1 day -100:00:00", "-1 days +00:00:00.000001"} {
		interval := one[freshet.Interval](db, "SELECT $1::interval", text)
		equal(t, []string{interval.String(), one[string](db, "SELECT $1::text", interval)}, []string{text, text})
		var parsed freshet.Interval
		is(t, parsed.Scan(text), nil)
		equal(t, parsed, interval)
	}
	equal(t, new(freshet.Interval).Scan("3 weeks") != nil, true)
}
