package freshet_test

import (
	"database/sql"
	"encoding/json"
	"fmt"
	"math"
	"reflect"
	"testing"
	"time"

	"freshet"
)

var (
	moment = time.Date(1969, 7, 20, 20, 17, 40, 123456000, time.UTC)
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
		"1": 1, "2": (*int64)(nil), "3": nil, "4": new(time.Time), "1, 2": new(int), "ARRAY[NULL::integer]": new([]int),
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
